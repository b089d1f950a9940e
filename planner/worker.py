"""The planner's process."""

import asyncio

from pacewise.model.settings import model_settings
from pacewise.service import alongside, open_database, present, repeat
from pacewise.settings import Settings
from pacewise.store import signals, usage
from planner import batches


async def serve(settings: Settings, stop: asyncio.Event) -> None:
    limits = model_settings(settings)
    async with open_database(settings) as db:
        setup = usage.Setup(
            settings.model or None, limits.tenant_tokens_per_day, limits.endpoint_tokens_per_day
        )
        await usage.announce(db, setup)
        wake = asyncio.Event()
        loops = [
            db.listen(signals.CHANNEL, wake.set),
            repeat("signals", lambda: batches.run_once(db), db.poll_seconds, wake),
        ]
        async with present(db, "planner"), alongside(*loops):
            await stop.wait()
