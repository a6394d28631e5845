"""A TLS connection over a bare socket: what its two implementations share.

asyncio's transports buffer whatever they are given. A sender must instead learn when the kernel is
about to run dry, so that it chooses its packets as late as it can (TCP_NOTSENT_LOWAT).

One task reads and one task waits to write. Anybody may call `write` and `close`.
"""

import asyncio
import os
import socket
import ssl
from abc import ABC, abstractmethod

from sncpeer import limits
from sncpeer.net.rate import RateLimit

_LEAST_UNSENT = 16 * limits.KIB
_LIMITED_READ_SECONDS = 0.02  # of a download limit, taken in one read


class Channel(ABC):
    def __init__(self, sock: socket.socket, download: RateLimit | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._fd = sock.fileno()
        self._download = download
        self._unsent = _LEAST_UNSENT
        self.closed: asyncio.Future[str] = self._loop.create_future()  # with the reason
        self.server_name = ""  # on the side that accepted: the swarm that the other asked for
        self.sent = 0
        self.backlog = 0  # written, and not yet known to be with the kernel
        self.starved = False  # a read is waiting for the network

    @property
    @abstractmethod
    def received(self) -> int:
        """Grows whenever bytes come, even if they are too few to end a read."""

    @abstractmethod
    async def handshake(self) -> None: ...

    async def read_into(self, view: memoryview) -> None:
        """If this is cancelled, the view may be written to until the channel is closed."""
        if self._download is None:
            await self._read(view)
            return
        step = max(limits.KIB, int(self._download.rate * _LIMITED_READ_SECONDS))
        for at in range(0, len(view), step):
            await self._download.turn()
            self._download.spend(len(view[at : at + step]))
            await self._read(view[at : at + step])

    def write(self, head: bytes, payloads: memoryview | None = None) -> None:
        """Send as the socket allows, behind all earlier writes. Failures show in `closed`."""
        size = len(head) + len(payloads or b"")
        self.sent += size
        self.backlog += size
        if self.backlog > limits.MAX_BACKLOG_BYTES:
            self.close("it has stopped reading")
        if not self.closed.done():
            self._write(head, payloads)

    @abstractmethod
    async def writable(self) -> None:
        """Wait until all that was written has gone, and the kernel is nearly out of it too."""

    def is_sending(self) -> bool:
        return self.backlog > 0

    def keep_unsent(self, count: int) -> None:
        """Let the kernel hold about this much that it has not sent. Fast links need more."""
        self._unsent = min(max(_LEAST_UNSENT, count), limits.MAX_BACKLOG_BYTES)

    def close(self, reason: str) -> None:
        """The owner watches `closed`, and cancels whichever tasks are waiting here."""
        if not self.closed.done():
            self.closed.set_result(reason)
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)
            self._let_go()
            self._sock.close()

    @abstractmethod
    async def _read(self, view: memoryview) -> None: ...

    @abstractmethod
    def _write(self, head: bytes, payloads: memoryview | None) -> None: ...

    @abstractmethod
    def _let_go(self) -> None: ...

    def _check_open(self) -> None:
        if self.closed.done():
            raise ConnectionError(self.closed.result())

    async def _until_ready(self, *, to_write: bool) -> None:
        self._check_open()
        loop, ready = self._loop, asyncio.Event()
        try:
            (loop.add_writer if to_write else loop.add_reader)(self._fd, ready.set)
        except RuntimeError:  # uvloop gives up its watch on a socket that has an error pending
            raise ConnectionError("connection reset by peer") from None
        try:
            await ready.wait()
        finally:
            if not self.closed.done():
                (loop.remove_writer if to_write else loop.remove_reader)(self._fd)
        self._check_open()


def describe(error: BaseException) -> str:
    """Why a connection failed, in a few words for people."""
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ssl.SSLError):
        return "it does not serve this swarm"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
