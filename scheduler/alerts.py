"""`notify`: what a run's outcome sends to channels."""

from pacewise.attempts import Current, Result
from pacewise.records import Endpoint, Outcome, Pace
from pacewise.store.outbox import Letter
from scheduler.context import Context


def letters(result: Result, run: Current, pace: Pace) -> list[Letter]:
    """Pure. `pace` is the endpoint's once the result is recorded."""
    return []


async def deliver_required(context: Context, endpoint: Endpoint, run: Current, outcome: Outcome) -> Outcome:
    return outcome


async def deliver(context: Context) -> None:
    """Runs for as long as the scheduler does."""
