from typing import Literal
from uuid import UUID

from litestar import Router, post
from litestar.exceptions import NotAuthorizedException
from litestar.params import FromPath

from api.state import AnyRequest, Db, services
from pacewise import delegation, events
from pacewise.errors import Forbidden
from pacewise.fields import Record


class Receipt(Record, frozen=True):
    status: Literal["accepted", "duplicate"]


@post(
    "/runs/{run_id:uuid}/events",
    status_code=202,
    opt={"scope": "public"},
    request_max_body_size=events.MAX_BYTES,
)
async def post_event(request: AnyRequest, db: Db, run_id: FromPath[UUID]) -> Receipt:
    """A job event for a delegated run: `{schema_version: 1, seq, job_id, event, timestamp, detail, data}`.

    It takes no API key. Send the run's token as `Authorization: Bearer TOKEN`, or in `data.auth_token`.
    """
    event = events.decode(await request.body(), str(run_id))
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    token = event.token or (bearer.strip() if scheme.lower() == "bearer" else "")
    try:
        return Receipt("accepted" if await delegation.receive(db, run_id, event, token) else "duplicate")
    except Forbidden as error:
        services(request).refusals.spend(request.client.host if request.client else None)
        raise NotAuthorizedException(str(error), headers={"WWW-Authenticate": "Bearer"}) from None


router = Router("/", tags=["Job events"], route_handlers=[post_event])
