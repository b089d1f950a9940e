"""The guarded connection pool that every call to a user's URL goes through."""

import asyncio
import select
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from functools import lru_cache, partial
from typing import Any
from weakref import WeakSet

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from aiohttp.connector import Connection

from scheduler.guard import Network, Refused, allowed

# A server may close an idle connection just as a request is written to it. aiohttp then resends
# GET, HEAD, OPTIONS, TRACE, PUT and DELETE once, which HTTP permits. POST and PATCH are never
# resent, because a server that closed without reading looks the same as one that acted and died.
# They avoid the race instead: connections idle for less time than servers commonly allow, and
# `Connector.connect` passes over one whose close has already reached this machine.
IDLE_SECONDS = 1.0
NOT_RESENT = frozenset({"POST", "PATCH"})

_HUNG_UP = getattr(select, "POLLRDHUP", select.POLLIN)


class Resolver(AbstractResolver):
    """Resolves a name to its allowed addresses.

    A look-up cannot be cancelled, so slow names would fill any fixed pool of threads. Each name in
    flight has one thread of its own instead, a daemon so that it cannot hold up an exit.
    """

    def __init__(self, networks: Sequence[Network]) -> None:
        self._networks = networks
        self._lookups: dict[str, asyncio.Future[list[str]]] = {}

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        lookup = self._lookups.get(host)
        if lookup is None:
            found: Future[list[str]] = Future()
            threading.Thread(target=_look_up, args=(host, found), name="dns", daemon=True).start()
            lookup = self._lookups[host] = asyncio.wrap_future(found)
            lookup.add_done_callback(lambda _: self._lookups.pop(host))
        addresses = await asyncio.shield(lookup)
        usable = [address for address in addresses if allowed(address, self._networks)]
        if not usable:
            raise Refused(host, addresses[0])
        return [
            ResolveResult(
                hostname=host,
                host=address,
                port=port,
                family=socket.AF_INET6 if ":" in address else socket.AF_INET,
                proto=socket.IPPROTO_TCP,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for address in usable
        ]

    async def close(self) -> None:
        pass


def _look_up(host: str, found: Future[list[str]]) -> None:
    if not found.set_running_or_notify_cancel():
        return
    try:
        found.set_result([str(info[4][0]) for info in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)])
    except Exception as error:
        found.set_exception(error)


class Connector(aiohttp.TCPConnector):
    def __init__(self, networks: Sequence[Network]) -> None:
        self._may_dial = lru_cache(maxsize=4096)(partial(allowed, networks=networks))
        self._used: WeakSet[object] = WeakSet()
        super().__init__(
            limit=0,
            keepalive_timeout=IDLE_SECONDS,
            resolver=Resolver(networks),
            socket_factory=self._guarded_socket,
        )

    def _guarded_socket(self, info: aiohttp.AddrInfoType) -> socket.socket:
        """Every socket is made here, for the very address it dials; literal hosts skip the resolver."""
        family, kind, protocol, _, address = info
        if not self._may_dial(address[0]):
            raise Refused(address[0], address[0])
        return socket.socket(family, kind, protocol)

    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> Connection:
        # Each turn uses up one pooled connection and a new one is always returned, so this ends.
        while True:
            connection = await super().connect(req, traces, timeout)
            if connection.protocol not in self._used:
                self._used.add(connection.protocol)
                return connection
            if req.method not in NOT_RESENT or not _hung_up(connection):
                return connection
            connection.close()


def _hung_up(connection: Connection) -> bool:
    """Asks the kernel, since a busy event loop learns of a close late."""
    transport = connection.transport
    if transport is None or (sock := transport.get_extra_info("socket")) is None:
        return True
    poll = select.poll()
    poll.register(sock, _HUNG_UP)
    return bool(poll.poll(0))
