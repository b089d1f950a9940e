"""Writes an endpoint's pace, with the columns that are derived from it."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from pacewise.records import Pace
from pacewise.store.database import Sql, to_json

CHANNEL = "pacewise_schedules"
NAMES = "wake_at, request_id, request_at, next_run_at, failure_count, hinted_until, paused_until, pace"
TYPES = ("timestamptz", "uuid", "timestamptz", "timestamptz", "int", "timestamptz", "timestamptz", "json")
# wake_at is never written into the past, so a scheduler need not look behind its last scan.
ASSIGN = """
    wake_at = CASE WHEN r.wake_at < db_now() THEN db_now() ELSE r.wake_at END,
    request_id = r.request_id, request_at = r.request_at, next_run_at = r.next_run_at,
    failure_count = r.failure_count, hinted_until = r.hinted_until, paused_until = r.paused_until,
    pace = r.pace, version = s.version + 1
"""


def arrays(types: Sequence[str], first: int = 1) -> str:
    """Parameters for `unnest`, one array for each column."""
    return ", ".join(f"${number}::{name}[]" for number, name in enumerate(types, first))


def wake_at(pace: Pace) -> datetime | None:
    if not pace.requests:
        return pace.next.at if pace.next else None
    asked = pace.requests[0].decision.at
    return min(asked, pace.next.at) if pace.next else asked


def columns(pace: Pace) -> tuple[object, ...]:
    state = pace.state
    request = pace.requests[0] if pace.requests else None
    hinted_until = state.interval_hint.expires_at if state.interval_hint else None
    if state.one_shot:
        hinted_until = max(state.one_shot.expires_at, hinted_until or state.one_shot.expires_at)
    return (
        wake_at(pace),
        request.run_id if request else None,
        request.decision.at if request else None,
        pace.next.at if pace.next else None,
        state.failure_count,
        hinted_until,
        state.pause.until if state.pause else None,
        to_json(pace),
    )


_SAVE = f"""
    WITH saved AS (
        UPDATE schedules s SET {ASSIGN}
        FROM unnest({arrays(("uuid", *TYPES))}) AS r(endpoint_id, {NAMES})
        WHERE s.endpoint_id = r.endpoint_id AND s.endpoint_id = ANY($1))
    SELECT pg_notify('{CHANNEL}', '')
"""


async def save(transaction: Sql, paces: dict[UUID, Pace]) -> None:
    """Store the paces of endpoints that this transaction has locked, and wake the schedulers."""
    if paces:
        rows = [(endpoint_id, *columns(pace)) for endpoint_id, pace in paces.items()]
        await transaction.execute(_SAVE, *zip(*rows, strict=True))
