"""The PostgreSQL server that `pacewise up` runs when no database URL is set."""

from pacewise.store.embedded.server import EmbeddedServer

__all__ = ["EmbeddedServer"]
