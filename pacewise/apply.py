"""Makes a tenant's jobs match a manifest, all or nothing."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from uuid import UUID

from msgspec.structs import replace

from pacewise import changes, edits, pacing, validation
from pacewise.changes import Applied, Change, JobChange, Verdict
from pacewise.errors import Conflict, FieldError, Forbidden, Invalid, invalid
from pacewise.ids import new_id
from pacewise.manifest import MOST_ENDPOINTS, Listed, Manifest, ManifestJob
from pacewise.parsing import parse
from pacewise.records import Endpoint, Key
from pacewise.spec import EndpointSpec
from pacewise.store import applied, channels, database, endpoints
from pacewise.store.applied import JobRow, Memory, Place
from pacewise.store.database import Sql
from pacewise.vault import Vault

BATCH = 1000
LONG_PAST = timedelta(minutes=5)
Warn = Callable[[Endpoint], tuple[str, ...]]


class ApplyRequest(Manifest, frozen=True, kw_only=True):
    """`imported` accepts unknown channels, and takes a run-once time that is long past as having had its run."""

    dry_run: bool = False
    prune: bool = False
    imported: bool = False


@dataclass
class _Plan:
    vault: Vault
    key: Key
    request: ApplyRequest
    warn: Warn
    now: datetime
    memories: dict[Place, Memory]
    unclaimed: dict[tuple[str, str], list[Endpoint]]  # by the job's name and their own, oldest first
    listed: dict[Place, set[UUID | None]] = field(default_factory=dict)
    remembered: dict[Place, Memory | None] = field(default_factory=dict)
    created: list[Endpoint] = field(default_factory=list)
    edited: dict[UUID, EndpointSpec | None] = field(default_factory=dict)  # None archives
    channels: dict[str, str] = field(default_factory=dict)  # by the field that names each


async def apply(
    transaction: Sql, vault: Vault, key: Key, request: ApplyRequest, ignore: Collection[str], warn: Warn
) -> Applied:
    """Only the endpoints that change are locked, so the others run on time throughout."""
    if sum(len(job.endpoints) for job in request.jobs) > MOST_ENDPOINTS:
        raise invalid("jobs", f"one apply takes at most {MOST_ENDPOINTS:,} endpoints; split the file")
    if not request.dry_run:
        await applied.take_turn(transaction, key.tenant_id)
    wanted = [job.name for job in request.jobs]
    rows = await applied.jobs(transaction, key.tenant_id, wanted, lock=not request.dry_run)
    names, stored = {row.id: row.name for row in rows}, {row.name: row for row in reversed(rows)}
    now, memories = await database.now(transaction), await applied.memories(transaction, list(names))
    plan = _Plan(vault, key, request, warn, now, memories, defaultdict(list))
    for member in await applied.members(transaction, list(names)):
        plan.unclaimed[names[member.job_id], member.spec.name].append(member)

    jobs, report, errors = dict[str, JobRow](), list[Change](), list[FieldError]()
    for number, job in enumerate(request.jobs):
        if job.name in jobs:
            errors.append(FieldError(f"jobs[{number}].name", "is used by two jobs"))
        row = jobs[job.name] = _job(job, stored.get(job.name), now)
        for index, fields in enumerate(job.endpoints):
            path = f"jobs[{number}].endpoints[{index}]"
            try:
                report.append(_endpoint(plan, row, parse(fields, Listed, ignore=ignore), path))
            except Invalid as error:
                errors += (FieldError(f"{path}.{e.field}".rstrip("."), e.message) for e in error.errors)
            except Forbidden as error:
                raise Forbidden(f"{path}: {error}") from None
            await asyncio.sleep(0)
    missing = await channels.missing(transaction, key.tenant_id, set(plan.channels.values()))
    errors += (
        FieldError(path, f"there is no channel {name!r}; add it with `pacewise channels add`")
        for path, name in plan.channels.items()
        if name in missing and not request.imported
    )
    validation.refuse(iter(errors))
    report += _prune(plan) if request.prune else ()

    if not request.dry_run:
        changed = [row for name, row in jobs.items() if row != stored.get(name)]
        await applied.save_jobs(transaction, key.tenant_id, changed)
        await _save(transaction, plan)
    return Applied(
        dry_run=request.dry_run,
        jobs=[JobChange(name, _verdict(stored.get(name), row)) for name, row in jobs.items()],
        endpoints=report,
        missing_channels=sorted(missing),
    )


def _verdict(before: object, after: object) -> Verdict:
    return "created" if before is None else "unchanged" if before is after else "updated"


def _job(job: ManifestJob, stored: JobRow | None, now: datetime) -> JobRow:
    if stored is None:
        return JobRow(new_id(now), job.name, job.description, paused=False)
    return (
        stored
        if job.description in (None, stored.description)
        else stored._replace(description=job.description)
    )


def _endpoint(plan: _Plan, job: JobRow, listed: Listed, path: str) -> Change:
    place = job.id, listed.name
    ids = plan.listed.setdefault(place, set())
    if ids and (listed.id is None or None in ids or listed.id in ids):
        raise invalid("name", "is used by another endpoint of this job")
    ids.add(listed.id)
    spec = EndpointSpec(**{name: getattr(listed, name) for name in EndpointSpec.__struct_fields__})
    before = _claim(plan.unclaimed[job.name, spec.name], listed)

    known = plan.memories.get(place)
    memory = _memory(listed, known, plan.now, exists=before is not None)
    if memory != known:
        plan.remembered[place] = memory
    elif memory and not before and spec.delete_after_run and (memory.run_at or plan.now) <= plan.now:
        return Change(job=job.name, name=spec.name, change="finished")
    if memory and listed.baseline_in_ms:
        spec = replace(spec, baseline_at=memory.run_at)

    after = _revised(plan, before, spec) if before else _drafted(plan, job, spec)
    kept = set(edits.channels_used(before.spec)) if before and not plan.request.imported else set()
    plan.channels |= {
        f"{path}.{where}": name for where, name in sorted(set(edits.channels_used(spec)) - kept)
    }
    if after is before:
        return Change(job=job.name, name=spec.name, change="unchanged", id=after.id)
    if before:
        plan.edited[before.id] = spec
    else:
        plan.created.append(after)
    warnings = list(plan.warn(after))
    if spec.baseline_at and spec.baseline_at < plan.now and not (before and before.pace.state.fired_at):
        due = after.pace.next and spec.catch_up == "once"
        warnings.append(f"Its time has passed, so it {'runs at once' if due else 'will not run'}.")
    return Change(
        job=job.name,
        name=spec.name,
        change=_verdict(before, after),
        id=after.id if before or not plan.request.dry_run else None,
        fields=changes.between(plan.vault, before, after),
        warnings=tuple(warnings),
    )


def _claim(namesakes: list[Endpoint], listed: Listed) -> Endpoint | None:
    def likeness(each: Endpoint) -> tuple[bool, bool, bool]:
        same_work = (each.spec.url, each.spec.action) == (listed.url, listed.action)
        return each.id == listed.id, same_work, pacing.schedule_of(each.spec) == pacing.schedule_of(listed)

    if found := max(namesakes, key=likeness, default=None):
        namesakes.remove(found)
    return found


def _memory(listed: Listed, known: Memory | None, now: datetime, *, exists: bool) -> Memory | None:
    if not (listed.baseline_in_ms or listed.delete_after_run):
        return None
    if listed.baseline_in_ms and (listed.baseline_at or listed.baseline_cron or listed.baseline_interval_ms):
        raise invalid("baselineInMs", "cannot be used with another schedule")
    timing = (listed.baseline_cron, listed.baseline_interval_ms, listed.baseline_at, listed.baseline_in_ms)
    schedule = database.to_json((*timing, listed.max_runs))
    # One that is gone before its time, or that does not delete itself, was removed by a person.
    spent = known and listed.delete_after_run and (known.run_at or now) <= now
    if known and known.schedule == schedule and (exists or spent):
        return known
    delay = listed.baseline_in_ms
    return Memory(schedule, now + timedelta(milliseconds=delay) if delay else listed.baseline_at)


def _drafted(plan: _Plan, job: JobRow, spec: EndpointSpec) -> Endpoint:
    key, now = plan.key, plan.now
    new = edits.drafted(plan.vault, key.scope, key.tenant_id, job.id, spec, now, job_paused=job.paused)
    if plan.request.imported and spec.baseline_at and spec.baseline_at < now - LONG_PAST:
        return replace(new, pace=pacing.steer(new, fired_at=spec.baseline_at))
    return new


def _revised(plan: _Plan, before: Endpoint, spec: EndpointSpec) -> Endpoint:
    revise = partial(edits.revised, plan.vault, plan.key.scope, before)
    as_exported = not spec.enabled and pacing.standing(before) == "finished"
    return before if as_exported and revise(replace(spec, enabled=True)) is before else revise(spec)


def _prune(plan: _Plan) -> list[Change]:
    plan.remembered |= dict.fromkeys(plan.memories.keys() - plan.listed.keys())
    left = [(job, each) for (job, _), namesakes in plan.unclaimed.items() for each in namesakes]
    plan.edited |= dict.fromkeys(each.id for _, each in left)
    return [Change(job=job, name=each.spec.name, change="archived", id=each.id) for job, each in left]


async def _save(transaction: Sql, plan: _Plan) -> None:
    for start in range(0, len(plan.created), BATCH):
        await endpoints.save(transaction, plan.created[start : start + BATCH])
    ids = sorted(plan.edited)
    for start in range(0, len(ids), BATCH):
        # They were read without a lock, and may have run since.
        batch = ids[start : start + BATCH]
        locked = await endpoints.get_many(transaction, batch, lock=True)
        if len(locked) < len(batch):
            raise Conflict("an endpoint was deleted during the apply, so nothing was changed; apply again")
        edited = [
            _revised(plan, each, spec) if (spec := plan.edited[each.id]) else edits.archived(each)
            for each in locked
        ]
        await endpoints.save(transaction, edited)
    await applied.remember(transaction, plan.key.tenant_id, plan.remembered)
