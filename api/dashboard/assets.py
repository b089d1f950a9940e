"""The style sheets, scripts and icon. An address holds its content's hash, so browsers keep it for good."""

import hashlib
from functools import cache
from pathlib import Path

from litestar import Response, Router, get
from litestar.params import FromPath

from pacewise.errors import NotFound

_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {"Cache-Control": "public, max-age=31536000, immutable", "X-Content-Type-Options": "nosniff"}


@cache
def _files() -> dict[str, bytes]:
    folder = Path(__file__).with_name("static")
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in _TYPES}


@cache
def address(name: str) -> str:
    return f"/static/{name}?v={hashlib.sha256(_files()[name]).hexdigest()[:10]}"


@get("/static/{name:str}")
async def static_file(name: FromPath[str]) -> Response[bytes]:
    if name not in _files():
        raise NotFound("no such file")
    return Response(_files()[name], media_type=_TYPES[Path(name).suffix], headers=_HEADERS)


router = Router("/", route_handlers=[static_file], include_in_schema=False)
