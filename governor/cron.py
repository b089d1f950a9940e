"""Cron expressions, as Debian cron reads them."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from croniter import croniter


class CronError(ValueError):
    """An expression or time zone that cannot be used. The message names the cause."""


def check_timezone(timezone: str) -> None:
    try:
        ZoneInfo(timezone)
    except (KeyError, ValueError, OSError) as error:
        raise CronError(f"unknown time zone {timezone!r}") from error


def next_after(expression: str, timezone: str, after: datetime) -> datetime | None:
    try:
        times = croniter(expression, after.astimezone(ZoneInfo(timezone)), second_at_beginning=True)
        return times.get_next(datetime).astimezone(UTC)
    except ValueError as error:
        raise CronError(str(error)) from error


def describe(expression: str) -> str:
    from cron_descriptor import get_description

    return get_description(expression)
