"""Prunes history by age and by size, a batch at a time so that no statement runs long."""

from datetime import datetime
from uuid import UUID

from pacewise.ids import first_id
from pacewise.store.database import Sql

BATCH = 5000
MOST_ANALYSES = 5000  # for each endpoint
TRIM_TO = 0.8  # of the size limit, so that a busy endpoint is not trimmed after every run


async def _delete(sql: Sql, table: str, clauses: str, *args: object) -> int:
    """Another worker may be pruning too; its rows are skipped."""
    query = f"""DELETE FROM {table} WHERE ctid = ANY(ARRAY(
                    SELECT ctid FROM {table} {clauses} LIMIT {BATCH} FOR UPDATE SKIP LOCKED))"""
    total = 0
    while True:
        deleted = int((await sql.execute(query, *args)).split()[-1])
        total += deleted
        if deleted < BATCH:
            return total


async def prune_by_age(sql: Sql, before: datetime, tenant_id: UUID | None = None) -> int:
    """How many runs and analyses were removed."""
    clauses = "WHERE id < $1 AND ($2::uuid IS NULL OR tenant_id = $2) ORDER BY id"
    args = (first_id(before), tenant_id)
    return await _delete(sql, "runs", clauses, *args) + await _delete(sql, "analyses", clauses, *args)


async def prune_by_size(sql: Sql, most_bytes: int) -> int:
    """Drop the oldest history of each endpoint that has more than its share. The latest two runs stay."""
    removed = 0
    for endpoint_id, counted in await sql.fetch(
        "SELECT endpoint_id, history_bytes FROM schedules WHERE history_bytes > $1", most_bytes
    ):
        oldest_kept, kept = await sql.fetchval(
            """SELECT (min(started_at), coalesce(max(total), 0)) FROM (
                   SELECT started_at, sum(size) OVER newest AS total, row_number() OVER newest AS place
                   FROM runs WHERE endpoint_id = $1 WINDOW newest AS (ORDER BY started_at DESC)) ranked
               WHERE total <= $2 OR place <= 2""",
            *(endpoint_id, int(most_bytes * TRIM_TO)),
        )
        removed += await _delete(
            sql, "runs", "WHERE endpoint_id = $1 AND started_at < $2", endpoint_id, oldest_kept
        )
        removed += await _delete(
            sql,
            "analyses",
            f"WHERE endpoint_id = $1 ORDER BY analyzed_at DESC OFFSET {MOST_ANALYSES}",
            endpoint_id,
        )
        # Runs recorded meanwhile stay counted; if another worker trimmed first, its figure stands.
        await sql.execute(
            """UPDATE schedules SET history_bytes = history_bytes - $2 + $3
               WHERE endpoint_id = $1 AND history_bytes >= $2""",
            *(endpoint_id, counted, kept),
        )
    return removed


async def prune_signals(sql: Sql, before: datetime) -> int:
    """With no planner running, nothing else would remove them."""
    return await _delete(sql, "signals", "WHERE created_at < $1", before)
