"""Parses the URLs that are called, and those that redirects lead to."""

import re
from functools import lru_cache
from urllib.parse import quote, urljoin

from yarl import URL

from scheduler.guard import address_of

_PARTS = re.compile(r"(https?://[^/?#]+)([^#]*)", re.IGNORECASE)
_NEEDS_ESCAPE = re.compile(r"[^\w\-.~!$&'()*+,;=:@/?%\[\]]+|%(?![0-9a-fA-F]{2})", re.ASCII)


@lru_cache(maxsize=4096)
def parse(text: str) -> URL:
    """Raises ValueError unless it is http or https. Escapes stay as written: signed URLs need that."""
    parts = _PARTS.match(text.strip())
    if parts is None:
        raise ValueError("not an http or https URL")
    return URL(_origin(parts[1]) + _NEEDS_ESCAPE.sub(_escaped, parts[2]), encoded=True)


def follow(url: URL, location: str) -> URL:
    return parse(urljoin(str(url), location))


def same_origin(one: URL, other: URL) -> bool:
    return (one.scheme, one.raw_host, one.port) == (other.scheme, other.raw_host, other.port)


@lru_cache(maxsize=4096)
def _origin(text: str) -> str:
    url = URL(text)
    if not url.raw_host:
        raise ValueError("no host")
    # aiohttp turns away other spellings of an IPv4 address before the guard can judge them.
    address = address_of(url.raw_host)
    return str(url.with_host(str(address)) if address and address.version == 4 else url)


def _escaped(match: re.Match[str]) -> str:
    return quote(match[0], errors="surrogateescape")
