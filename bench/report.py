"""Prints each figure beside its target."""

missed: list[str] = []


def figure(
    name: str,
    value: float,
    unit: str,
    *,
    most: float | None = None,
    least: float | None = None,
    note: str = "",
) -> None:
    met = (most is None or value <= most) and (least is None or value >= least)
    target = f"<= {most:g}" if most is not None else f">= {least:g}" if least is not None else ""
    verdict = f"{'met' if met else 'MISSED'} ({target})" if target else ""
    print(
        f"{name:<62} {value:>9,.{2 if value < 100 else 0}f} {unit:<7} {verdict:<16} {note}".rstrip(),
        flush=True,
    )
    if not met:
        missed.append(name)
