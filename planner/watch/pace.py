"""From one reading to the next interval."""

import zlib
from datetime import datetime

import msgspec
from msgspec import Struct


class Memory(Struct, frozen=True):
    at: float = 0.0
    saved: float = 0.0
    digest: int = 0


class Step(Struct, frozen=True):
    memory: Memory
    interval_ms: int
    reason: str


def observe(
    memory: Memory | None,
    *,
    at: datetime,
    value: object,
    above: float | None,
    below: float | None,
    changes: bool,
    baseline_ms: int,
    min_ms: int | None,
    max_ms: int | None,
) -> Step:
    """The interval to the next call, given what the call due at `at` saw."""
    now = at.timestamp()
    saved = memory.saved + (now - memory.at) * 1000 / baseline_ms - 1 if memory else 0.0
    saved = min(max(saved, 0.0), 50.0)
    digest = zlib.crc32(msgspec.json.encode(value, order="sorted"))
    if changes:
        hot = memory is not None and digest != memory.digest
    else:
        hot = isinstance(value, int | float) and (
            (above is not None and value > above) or (below is not None and value < below)
        )
    wanted = baseline_ms * (0.1 if hot and saved >= 1 else 1.2 if saved < 49 else 1)
    interval = max(1000, min_ms or 0, min(round(wanted), max_ms or 4 * baseline_ms))
    return Step(Memory(now, saved, digest), interval, "active" if hot else "quiet")
