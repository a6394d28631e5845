"""A TLS connection over a bare socket: what its two implementations share.

asyncio's transports buffer whatever they are given. A sender must instead learn when the kernel is
about to run dry, so that it chooses its packets as late as it can (TCP_NOTSENT_LOWAT).

One read and one wait to write may be under way at a time. Both end in a callback, as a task and a
future for each would cost more than the frame does. Closing the socket drops both.
"""

import asyncio
import os
import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.net.rate import RateLimit
from sncpeer.protocol.reasons import Cause, Reason

_LEAST_UNSENT = 16 * limits.KIB
_LIMITED_READ_SECONDS = 0.02  # of a download limit, taken in one read

Then = Callable[[], object]


class TlsSocket(ABC):
    def __init__(self, sock: socket.socket, download: RateLimit | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._fd = sock.fileno()
        self._download = download
        self._unsent = _LEAST_UNSENT
        self.closed: asyncio.Future[Reason] = self._loop.create_future()
        self.server_name = ""  # on the side that accepted: the swarm that the other asked for
        self.sent = 0
        self.backlog = 0  # written, and not yet known to be with the kernel
        self._filled: Then | None = None
        self._drained: Then | None = None

    @property
    @abstractmethod
    def received(self) -> int:
        """Grows whenever bytes come, even if they are too few to end a read."""

    @property
    def starved(self) -> bool:
        """Whether a read is waiting for the network."""
        return self._filled is not None

    @abstractmethod
    async def handshake(self) -> None: ...

    def read(self, view: memoryview, then: Then) -> bool:
        """Fill the view. Returns True if that is done already, and otherwise calls `then` later."""
        if self._download is None or not view:
            return self._begin_read(view, then)
        step = max(limits.KIB, int(self._download.rate * _LIMITED_READ_SECONDS))

        def read_part() -> None:
            if self._begin_read(view[:step], read_rest):
                read_rest()

        def read_rest() -> None:
            if self.read(view[step:], then):
                then()

        self._loop.call_later(self._download.reserve(len(view[:step])), read_part)
        return False

    async def read_into(self, view: memoryview) -> None:
        """If this is cancelled, the view may be written to until the tls is closed."""
        await self._wait(partial(self.read, view))

    def write(self, head: bytes, payloads: memoryview | None = None) -> None:
        """Send as the socket allows, behind all earlier writes. Failures show in `closed`."""
        size = len(head) + len(payloads or b"")
        self.sent += size
        self.backlog += size
        if self.backlog > limits.MAX_BACKLOG_BYTES:
            self.close(Reason("it has stopped reading"))
        if not self.closed.done():
            self._write(head, payloads)

    def when_drained(self, then: Then) -> bool:
        """Wait until all that was written has gone, and the kernel is nearly out of it too.

        Returns as `read` does.
        """
        if self.closed.done():
            return False
        self._drained = None if (is_drained := self._is_drained()) else then
        return is_drained

    async def writable(self) -> None:
        await self._wait(self.when_drained)

    def is_sending(self) -> bool:
        return self.backlog > 0

    def keep_unsent(self, count: int) -> None:
        """Let the kernel hold about this much that it has not sent. Fast links need more."""
        self._unsent = min(max(_LEAST_UNSENT, count), limits.MAX_BACKLOG_BYTES)

    def close(self, reason: Reason) -> None:
        if not self.closed.done():
            self.closed.set_result(reason)
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)
            self._filled = self._drained = None
            self._let_go()
            self._sock.close()

    @abstractmethod
    def _read(self, view: memoryview) -> bool:
        """If not done at once, it ends in `_call_filled`."""

    @abstractmethod
    def _is_drained(self) -> bool:
        """If not, `_call_drained` follows."""

    @abstractmethod
    def _write(self, head: bytes, payloads: memoryview | None) -> None: ...

    @abstractmethod
    def _let_go(self) -> None: ...

    def _begin_read(self, view: memoryview, then: Then) -> bool:
        if self.closed.done():
            return False
        self._filled = None if (is_done := not view or self._read(view)) else then
        return is_done

    def _call_filled(self) -> None:
        then, self._filled = self._filled, None
        if then:
            then()

    def _call_drained(self) -> None:
        then, self._drained = self._drained, None
        if then:
            then()

    async def _wait(self, begin: Callable[[Then], bool]) -> None:
        done = self._loop.create_future()
        if not begin(partial(done.set_result, None)):
            await asyncio.wait([done, self.closed], return_when=asyncio.FIRST_COMPLETED)
            if not done.done():
                self._check_open()

    def _check_open(self) -> None:
        if self.closed.done():
            raise ConnectionError(self.closed.result().text)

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


def reason_for(error: BaseException) -> Reason:
    if isinstance(error, TimeoutError):
        return Reason("no answer", Cause.SILENT)
    if isinstance(error, ssl.SSLError):
        return Reason("it does not serve this swarm", Cause.BROKEN)
    if isinstance(error, OSError) and error.errno:
        return Reason(os.strerror(error.errno).lower(), Cause.BROKEN)
    is_their_fault = isinstance(error, ProtocolError)
    return Reason(str(error), Cause.MISBEHAVED if is_their_fault else Cause.BROKEN)
