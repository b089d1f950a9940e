"""The database's time, between two readings of it."""

import time
from datetime import UTC, datetime, timedelta

MOST_LAG = 0.05  # seconds


class Clock:
    """Advances by the monotonic clock, so the machine's wall clock can be wrong, or step, without effect."""

    def __init__(self) -> None:
        self._read, self._read_at = datetime.fromtimestamp(0, UTC), time.monotonic()

    def set(self, read: datetime, asked_at: float) -> None:
        """The database read its clock when the statement arrived, just after `asked_at`.

        A slow answer may have spent its time on the way there, so only so much of it is counted.
        """
        self._read, self._read_at = read, max(asked_at, time.monotonic() - MOST_LAG)

    def now(self) -> datetime:
        return self._read + timedelta(0, time.monotonic() - self._read_at)
