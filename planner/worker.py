"""The planner's process."""

import asyncio

from pacewise.service import open_database, present
from pacewise.settings import Settings


async def serve(settings: Settings, stop: asyncio.Event) -> None:
    async with open_database(settings) as db, present(db, "planner"):
        await stop.wait()
