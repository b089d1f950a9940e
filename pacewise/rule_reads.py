"""What stored conditions read. One that no longer compiles reads nothing, and fails when it is evaluated."""

from collections.abc import Iterable

from pacewise import conditions, readings
from pacewise.conditions import Path


def paths(source: str) -> frozenset[Path]:
    try:
        return conditions.paths(source)
    except conditions.ConditionError:
        return frozenset()


def variables(source: str) -> set[str]:
    return {path[0] for path in paths(source)}


def siblings(sources: Iterable[str]) -> set[str] | None:
    """None if one of the conditions ranges over all."""
    return readings.siblings_named(filter(paths, sources))
