"""Accepting connections. Only those that show a swarm's certificate get further than here.

Handshakes under way are bounded. When there are too many, the one to go is the oldest of the
address that has the most, and a silent one before one that has spoken. So strangers who connect
and wait crowd out only each other.
"""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable

from sncpeer import limits
from sncpeer.net.sockets import address_of
from sncpeer.net.tls_factory import TlsFactory
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.protocol.address import Address
from sncpeer.protocol.reasons import SHUTTING_DOWN, Reason

_PAUSE_SECONDS = 0.05  # after an accept fails, as it does when descriptors run out


class Acceptor:
    def __init__(self, factory: TlsFactory, accepted: Callable[[TlsSocket, Address], None]) -> None:
        self._factory = factory
        self._accepted = accepted
        self._waiting: dict[asyncio.Task[None], tuple[TlsSocket, Address]] = {}

    async def serve(self, listener: socket.socket) -> None:
        """Accept until cancelled."""
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(listener.fileno(), readable.set)
        try:
            async with asyncio.TaskGroup() as tasks:
                while await readable.wait():
                    readable.clear()
                    try:
                        sock, name = listener.accept()
                    except (BlockingIOError, ConnectionAbortedError):
                        continue
                    except OSError:
                        self._evict()
                        loop.remove_reader(listener.fileno())
                        await asyncio.sleep(_PAUSE_SECONDS)
                        loop.add_reader(listener.fileno(), readable.set)
                        continue
                    if len(self._waiting) >= limits.MAX_HANDSHAKES:
                        self._evict()
                    sock.setblocking(False)
                    tls = self._factory.wrap(sock, None)
                    self._waiting[tasks.create_task(self._handshake())] = tls, address_of(name)
        finally:
            loop.remove_reader(listener.fileno())
            for tls, _ in self._waiting.values():
                tls.close(SHUTTING_DOWN)

    async def _handshake(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        tls, remote = self._waiting[task]
        try:
            async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                await tls.handshake()
        except OSError:
            tls.close(Reason("it is a stranger"))
        else:
            self._accepted(tls, remote)
        del self._waiting[task]

    def _evict(self) -> None:
        crowds = Counter(remote.host for _, remote in self._waiting.values())

        def worth(task: asyncio.Task[None]) -> tuple[int, bool]:
            tls, remote = self._waiting[task]
            return -crowds[remote.host], bool(tls.server_name)

        if self._waiting:
            task = min(self._waiting, key=worth)
            self._waiting.pop(task)[0].close(Reason("too many handshakes"))
            task.cancel()
