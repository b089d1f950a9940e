"""The faults, and the seeded order in which they strike. They overlap."""

import asyncio
import random
import signal
from collections.abc import Callable
from contextlib import ExitStack
from typing import Literal, NamedTuple

from bench.chaos.cluster import Cluster, Member
from bench.chaos.evidence import Evidence, now

# Each with whom it strikes (one of those whose name begins so, or all), and how many leases it lasts.
DECK = (
    ("kill", "scheduler", 0, 0),
    ("kill", "planner", 0, 0),
    ("kill", "api", 0, 0),
    ("freeze", "scheduler", 2, 3),
    ("freeze", "scheduler", 0.3, 2),
    ("freeze", "planner", 0.5, 2),
    ("freeze", "api", 0.3, 1),
    ("fast restart", "postgres", 0, 1.2),
    ("immediate restart", "postgres", 0, 0.5),
    ("cut", "all", 0, 0),
    ("silence", "scheduler", 0, 0),
    ("stall", "scheduler", 1.5, 2.5),
    ("stall", "all", 0.3, 1.2),
)


class Fault(NamedTuple):
    at: float
    kind: str
    victim: str
    seconds: float


def timetable(seed: int, seconds: float, lease_seconds: float, names: list[str]) -> list[Fault]:
    """Whole shuffled decks, so that even a short run meets every fault."""
    rng = random.Random(seed)
    decks = max(1, round(seconds / (len(DECK) * lease_seconds * 0.75)))
    cards = [card for _ in range(decks) for card in rng.sample(DECK, len(DECK))]
    return [
        Fault(
            (place + rng.random()) * seconds / len(cards),
            kind,
            rng.choice([name for name in names if name.startswith(whom)] or [whom]),
            rng.uniform(shortest, longest) * lease_seconds,
        )
        for place, (kind, whom, shortest, longest) in enumerate(cards)
    ]


async def strike(
    cluster: Cluster, faults: list[Fault], evidence: Evidence, say: Callable[[str], None]
) -> None:
    """Returns when the last fault is over."""
    turns = {fault.victim: asyncio.Lock() for fault in faults}

    async def one(fault: Fault) -> None:
        await asyncio.sleep(fault.at)
        async with turns[fault.victim]:
            lasting = f" for {fault.seconds:.1f} s" if fault.seconds else ""
            say(f"{fault.at:6.1f} s  {fault.kind}: {fault.victim}{lasting}")
            await _apply(cluster, fault, evidence)

    async with asyncio.TaskGroup() as group:
        for fault in faults:
            group.create_task(one(fault))


async def _apply(cluster: Cluster, fault: Fault, evidence: Evidence) -> None:
    victims = cluster.members if fault.victim == "all" else cluster.named(fault.victim)
    match fault.kind:
        case "kill":
            victims[0].signal(signal.SIGKILL)
        case "freeze":
            await _freeze(victims[0], fault.seconds, evidence)
        case "cut":
            for member in victims:
                member.proxy.cut()
        case "silence":
            victims[0].proxy.silence()
        case "stall":
            with ExitStack() as stalls:
                for member in victims:
                    stalls.enter_context(member.proxy.stalled())
                await asyncio.sleep(fault.seconds)
        case _:
            mode: Literal["fast", "immediate"] = "fast" if fault.kind == "fast restart" else "immediate"
            await cluster.postgres.stop(mode)
            await asyncio.sleep(fault.seconds)
            await cluster.postgres.start()


async def _freeze(member: Member, seconds: float, evidence: Evidence) -> None:
    began = now()
    member.signal(signal.SIGSTOP)
    await asyncio.sleep(seconds)
    member.signal(signal.SIGCONT)
    if member.name.startswith("scheduler"):
        evidence.freezes.append((began, now()))
