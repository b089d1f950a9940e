"""A TCP proxy on loopback whose connections can be cut, stalled or left silent."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self


class Proxy:
    def __init__(self, target_port: int) -> None:
        self._target_port = target_port
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._stalls = 0
        self._links: set[asyncio.Task[None]] = set()
        self._silent: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port: int = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.cut()
        await asyncio.gather(*self._links, return_exceptions=True)

    def cut(self) -> None:
        """Close every connection, and lose what is on its way."""
        for link in self._links:
            link.cancel()

    def silence(self) -> None:
        """The connections that are open now stay open and carry nothing more. New ones work."""
        self._silent = set(self._links)

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Nothing passes. Afterwards it all arrives, even what its sender has long given up on."""
        self._stalls += 1
        self._flowing.clear()
        try:
            yield
        finally:
            self._stalls -= 1
            if not self._stalls:
                self._flowing.set()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        link = asyncio.create_task(self._link(reader, writer))
        self._links.add(link)
        link.add_done_callback(self._links.discard)
        link.add_done_callback(lambda _: writer.transport.abort())

    async def _link(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        link = asyncio.current_task()

        async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):
                while data := await reader.read(65_536):
                    await self._flowing.wait()
                    if link not in self._silent and not writer.is_closing():
                        writer.write(data)
                        await writer.drain()
            await self._flowing.wait()
            if link not in self._silent:
                writer.close()

        with suppress(OSError):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self._target_port)
            try:
                await asyncio.gather(carry(from_client, to_server), carry(from_server, to_client))
            finally:
                to_server.transport.abort()
