"""Channels that lead to a `Receiver`."""

import json

from tests.support.waiting import until


async def add_channel(stack, receiver, name="ops"):
    """A webhook at the receiver's path /NAME."""
    return await stack.post("/channels", name=name, url=f"{receiver.url}/{name}")


async def channel(stack, name="ops"):
    return next(each for each in (await stack.get("/channels"))["channels"] if each["name"] == name)


def told(receiver, name="ops"):
    """The title and text of each message that has arrived."""
    return [((sent := json.loads(call.body))["title"], sent["message"]) for call in receiver.to(f"/{name}")]


async def delivered(stack):
    """Wait until the outbox is empty."""
    await until(lambda: stack.db.fetchval("SELECT NOT EXISTS (SELECT FROM outbox)"))
