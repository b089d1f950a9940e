"""The dashboard: pages rendered on the server."""

from litestar import Router
from litestar.di import Provide

from api.dashboard import (
    assets,
    controls,
    editor,
    endpoint,
    history,
    jobs,
    login,
    overview,
    pages,
    settings,
    visits,
)


def routers() -> list[Router]:
    parts = (login, overview, jobs, endpoint, controls, editor, history, settings)
    site = Router(
        "/",
        route_handlers=[handler for part in parts for handler in part.handlers],
        guards=[visits.admit],
        dependencies={"visit": Provide(visits.current, sync_to_thread=False)},
        exception_handlers={Exception: pages.failure, 500: pages.failure},
        include_in_schema=False,
    )
    return [site, assets.router]
