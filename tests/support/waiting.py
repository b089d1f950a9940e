import asyncio
import inspect
import time


async def until(check, seconds=30):
    """The first true value of `check`, which may be async."""
    give_up = time.monotonic() + seconds
    while True:
        value = check()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        assert time.monotonic() < give_up, f"waited {seconds} s for {check.__qualname__}"
        await asyncio.sleep(0.02)
