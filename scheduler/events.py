"""Job events."""

from pacewise.attempts import Current, Result
from pacewise.settings import Settings
from pacewise.store.outbox import Letter
from scheduler.context import Context


def started(settings: Settings) -> Letter | None:
    """Posted for every run, in the statement that claims it."""
    return None


def letters(settings: Settings, result: Result, run: Current) -> list[Letter]:
    """Pure. Posted in the statement that records the run."""
    return []


async def serve(context: Context) -> None:
    """Runs for as long as the scheduler does."""
