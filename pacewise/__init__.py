"""Pacewise, an adaptive scheduler. What this module exports is all that a handler's author needs."""

from datetime import datetime
from typing import Any, NamedTuple

__all__ = ["Call", "Failure"]


class Call(NamedTuple):
    """The one argument of a handler. What the handler returns is the run's response."""

    args: dict[str, Any]
    endpoint: str  # its name
    tenant_id: str
    run_id: str
    due_at: datetime  # the same for every attempt
    attempt: int
    workspace: str  # the tenant's folder


class Failure(Exception):
    """Raise it in a handler to fail the run with this message."""

    def __init__(self, message: str, *, retry: bool = True) -> None:
        super().__init__(message)
        self.retry = retry
