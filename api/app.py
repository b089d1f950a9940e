"""Puts the application together."""

from importlib import import_module
from importlib.metadata import version
from pkgutil import iter_modules

from litestar import Litestar, Router
from litestar.datastructures import CacheControlHeader, State
from litestar.di import Provide
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, SecurityScheme

from api import auth, dashboard, problems, routes
from api.bodies import Body
from api.limits import MAX_BODY_BYTES, RateLimit
from api.state import Services
from pacewise.settings import Settings
from pacewise.store.database import Database

WRONG_KEYS_A_MINUTE = 600


def create_app(settings: Settings, db: Database) -> Litestar:
    """Each module in `routes` has a `router` for under /api, and may have `root_handlers` for outside it."""
    vault = settings.vault()
    services = Services(
        settings,
        db,
        vault,
        RateLimit(settings.rate_limit, "requests (PACEWISE_RATE_LIMIT)"),
        RateLimit(WRONG_KEYS_A_MINUTE, "requests without a valid key"),
    )
    modules = [import_module(f"{routes.__name__}.{each.name}") for each in iter_modules(routes.__path__)]
    api = Router(
        "/api",
        route_handlers=[module.router for module in modules],
        guards=[auth.authenticate],
        dependencies={"key": Provide(auth.caller, sync_to_thread=False)},
        dto=Body,
        return_dto=None,
        cache_control=CacheControlHeader(no_store=True),
    )
    outside = [handler for module in modules for handler in getattr(module, "root_handlers", ())]
    return Litestar(
        [api, *outside, *dashboard.routers()],
        state=State({"services": services}),
        dependencies={
            "db": Provide(lambda: db, sync_to_thread=False),
            "vault": Provide(lambda: vault, sync_to_thread=False),
        },
        exception_handlers={Exception: problems.respond, 500: problems.respond},
        request_max_body_size=MAX_BODY_BYTES,
        openapi_config=_openapi(),
        logging_config=None,
    )


def _openapi() -> OpenAPIConfig:
    return OpenAPIConfig(
        title="Pacewise",
        version=version("pacewise"),
        path="/api",
        render_plugins=[JsonRenderPlugin()],
        use_handler_docstrings=True,
        operation_id_creator=lambda handler, *_: handler.handler_name,
        security=[{"bearer": []}, {"header": []}],
        components=Components(
            security_schemes={
                "bearer": SecurityScheme(type="http", scheme="bearer"),
                "header": SecurityScheme(type="apiKey", name="X-API-Key", security_scheme_in="header"),
            }
        ),
    )
