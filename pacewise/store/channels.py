"""Channels: named Apprise URLs, stored as secrets."""

from collections.abc import Collection
from uuid import UUID

from pacewise.store.database import Sql


async def missing(sql: Sql, tenant_id: UUID, names: Collection[str]) -> set[str]:
    rows = await sql.fetch(
        "SELECT name FROM channels WHERE tenant_id = $1 AND name = ANY($2)", tenant_id, names
    )
    return set(names) - {row[0] for row in rows}
