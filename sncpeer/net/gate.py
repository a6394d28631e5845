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
from sncpeer.net.channel import Channel
from sncpeer.net.channels import Channels
from sncpeer.net.sockets import address_of
from sncpeer.protocol.address import Address

_PAUSE_SECONDS = 0.05  # after an accept fails, as it does when descriptors run out


class Gate:
    def __init__(self, channels: Channels, entered: Callable[[Channel, Address], None]) -> None:
        self._channels = channels
        self._entered = entered
        self._waiting: dict[asyncio.Task[None], tuple[Channel, Address]] = {}

    async def serve(self, listener: socket.socket) -> None:
        """Accept until cancelled."""
        loop, knocking = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(listener.fileno(), knocking.set)
        try:
            async with asyncio.TaskGroup() as tasks:
                while await knocking.wait():
                    knocking.clear()
                    try:
                        sock, name = listener.accept()
                    except (BlockingIOError, ConnectionAbortedError):
                        continue
                    except OSError:
                        self._evict()
                        loop.remove_reader(listener.fileno())
                        await asyncio.sleep(_PAUSE_SECONDS)
                        loop.add_reader(listener.fileno(), knocking.set)
                        continue
                    if len(self._waiting) >= limits.MAX_HANDSHAKES:
                        self._evict()
                    sock.setblocking(False)
                    channel = self._channels.wrap(sock, None)
                    self._waiting[tasks.create_task(self._handshake())] = channel, address_of(name)
        finally:
            loop.remove_reader(listener.fileno())
            for channel, _ in self._waiting.values():
                channel.close("shutting down")

    async def _handshake(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        channel, remote = self._waiting[task]
        try:
            async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                await channel.handshake()
        except OSError:
            channel.close("it is a stranger")
        else:
            self._entered(channel, remote)
        del self._waiting[task]

    def _evict(self) -> None:
        crowds = Counter(remote.host for _, remote in self._waiting.values())

        def worth(task: asyncio.Task[None]) -> tuple[int, bool]:
            channel, remote = self._waiting[task]
            return -crowds[remote.host], bool(channel.server_name)

        if self._waiting:
            task = min(self._waiting, key=worth)
            self._waiting.pop(task)[0].close("too many handshakes")
            task.cancel()
