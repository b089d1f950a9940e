"""`successWhen`, which replaces the rule that a 2xx is a success."""

from datetime import datetime, timedelta

import msgspec
from msgspec.structs import replace

from pacewise import conditions, readings
from pacewise.errors import Unavailable
from pacewise.records import Endpoint, Outcome
from scheduler.context import Context


def status_error(status_code: int) -> str | None:
    return None if 200 <= status_code < 300 else f"HTTP {status_code}"


async def judged(context: Context, endpoint: Endpoint, outcome: Outcome, started_at: datetime) -> Outcome:
    """Only a complete answer is judged: no condition turns a timeout or a refusal into a success."""
    source, ok = endpoint.spec.success_when, outcome.status == "success"
    if not source or not (ok or (outcome.status_code and outcome.error == status_error(outcome.status_code))):
        return outcome
    latest = readings.of(
        body=msgspec.json.decode(outcome.body) if outcome.body else None,
        status=outcome.status_code,
        headers=outcome.headers,
        duration_ms=(context.clock.now() - started_at) // timedelta(milliseconds=1),
        ok=ok,
        failure_count=endpoint.pace.state.failure_count,
    )
    try:
        if conditions.holds(
            source, await readings.load(context.db, endpoint, source, latest, recorded=False)
        ):
            return replace(outcome, status="success", error=None)
        return replace(outcome, status="failed", error=f"successWhen did not hold: {source}")
    except (conditions.ConditionError, Unavailable) as error:
        return replace(outcome, status="failed", error=f"successWhen could not be evaluated: {error}")
