"""The dashboard: pages rendered on the server."""

from litestar import Router


def routers() -> list[Router]:
    return []
