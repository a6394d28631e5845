"""A TLS connection over a bare socket.

asyncio's transports buffer what they are given and wake for every TCP segment. We need neither.
A sender must learn when the kernel is about to run dry, so that it chooses its packet as late as
it can (TCP_NOTSENT_LOWAT); a receiver should sleep until a whole frame is there (SO_RCVLOWAT).

One task reads and one task waits to write. Anybody may call `write` and `close`.
"""

import asyncio
import os
import select
import socket
import ssl
from collections import deque
from collections.abc import Callable

from sncpeer import limits
from sncpeer.net.rate import RateLimit
from sncpeer.net.records import Records
from sncpeer.net.sockets import is_near

_LONGEST_READ = 512 * limits.KIB  # stays in the cache while it is decrypted
_LEAST_UNSENT = 16 * limits.KIB
_SLICE = 256 * limits.KIB  # encrypted and sent at a time, so that it stays in the cache
_LONGEST_RUN = 256 * limits.KIB  # written without letting other tasks run
# When a receiver is short of CPU the kernel grows its buffer to megabytes, and all that waits there
# is stale. A near link needs no more than this to run at full speed.
_NEAR_BUFFER = limits.MIB
_LIMITED_READ_SECONDS = 0.02  # of a download limit, taken in one read


class Channel:
    def __init__(
        self,
        sock: socket.socket,
        context: ssl.SSLContext,
        server_name: str | None,
        download: RateLimit | None,
    ) -> None:
        """`server_name` is None on the side that accepted."""
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._fd = sock.fileno()
        self._download = download
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        self.closed: asyncio.Future[str] = self._loop.create_future()  # with the reason
        self.received = 0
        self.sent = 0
        self.backlog = 0
        self.starved_since: float | None = None  # while a read is waiting for the network
        self._unsent: deque[memoryview] = deque()
        self._readable: asyncio.Future[None] | None = None
        self._writable: asyncio.Future[None] | None = None
        self._watching_reads = self._watching_writes = False
        self._records = Records()
        self._low_water = 1
        self._most_unsent = _LEAST_UNSENT
        self._waited_at = 0
        self._poll = select.poll()
        self._poll.register(self._fd, select.POLLOUT)
        self._longest_read = _LONGEST_READ
        if download:
            allowed = int(download.rate * _LIMITED_READ_SECONDS)
            self._longest_read = min(_LONGEST_READ, max(limits.KIB, allowed))
            # Packets that queue here go stale, so keep the kernel from buffering many.
            self._set(socket.SOL_SOCKET, socket.SO_RCVBUF, max(32 * limits.KIB, 2 * allowed))
        elif is_near(sock):
            self._set(socket.SOL_SOCKET, socket.SO_RCVBUF, _NEAR_BUFFER)
        self._set(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._mark_unsent(self._most_unsent)

    async def handshake(self) -> None:
        while True:
            try:
                self.tls.do_handshake()
                return
            except ssl.SSLWantReadError:
                pass
            finally:
                self.write()  # an alert, too, should get out
            await self._fill(1)

    async def read_into(self, view: memoryview) -> None:
        read, size, done = self.tls.read, len(view), 0
        while done < size:
            if not (done or self._incoming.pending or self.tls.pending()):
                await self._fill(size)  # which spares the exception below, at twice a read's cost
            try:
                count: int = read(size - done, view[done:])  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                await self._fill(size - done)
            else:
                if not count:
                    raise ConnectionError("it closed the link")
                done += count

    def write(self, *parts: bytes | memoryview) -> None:
        """Encrypt now, and send as the socket allows. Failures show in `closed`."""
        if self.closed.done():
            return
        try:
            for part in parts:
                for at in range(0, len(part), _SLICE):
                    if at:
                        self._send_records()
                    self.tls.write(part[at : at + _SLICE])
        except ssl.SSLError as error:
            self.close(describe(error))
        self._send_records()

    def _send_records(self) -> None:
        if self.closed.done():
            return
        if records := self._outgoing.read():
            self._unsent.append(memoryview(records))
            self.backlog += len(records)
            self.sent += len(records)
            if self.backlog > limits.MAX_BACKLOG_BYTES:
                self.close("it has stopped reading")
            elif len(self._unsent) == 1:
                self._flush()

    async def writable(self) -> None:
        """Wait until all that was written has gone, and the kernel is nearly out of it too."""
        if self.closed.done():
            raise ConnectionError(self.closed.result())
        # Asking the kernel is cheaper than a turn of the loop, but others must get their turns too.
        if self._unsent or self.sent - self._waited_at > _LONGEST_RUN or not self._poll.poll(0):
            self._writable = self._loop.create_future()
            self._watch_writes(True)
            await self._writable
            self._waited_at = self.sent

    def keep_unsent(self, count: int) -> None:
        """Let the kernel hold about this much that it has not sent. Fast links need more."""
        self._most_unsent = min(max(_LEAST_UNSENT, count), limits.MAX_BURST_BYTES)

    def _mark_unsent(self, count: int) -> None:
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            self._set(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, count)

    def nudge(self) -> None:
        """Have a waiting read take whatever has come, even if that is less than it waits for."""
        if self._readable and not self._readable.done():
            self._readable.set_result(None)

    def close(self, reason: str) -> None:
        """The owner watches `closed`, and cancels whichever tasks are waiting here."""
        if not self.closed.done():
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)
            self._sock.close()
            self._unsent.clear()
            self.closed.set_result(reason)

    async def _fill(self, needed: int) -> None:
        # Records are longer than what they carry, so at least this much is sure to come.
        low_water = min(max(1, needed - self._records.unfinished), self._longest_read)
        if low_water != self._low_water:
            self._low_water = low_water
            self._set(socket.SOL_SOCKET, socket.SO_RCVLOWAT, low_water)
        self.starved_since = self._loop.time()
        while True:
            if self.closed.done():
                raise ConnectionError(self.closed.result())
            self._readable = self._loop.create_future()
            self._watch_reads(True)
            await self._readable
            if self._download:
                since, self.starved_since = self.starved_since, None
                await self._download.turn()
                self.starved_since = since
            try:
                data = self._sock.recv(self._longest_read)
                break
            except BlockingIOError:
                continue
        if not data:
            raise ConnectionError("it closed the link")
        self.starved_since = None
        self.received += len(data)
        if self._download:
            self._download.spend(len(data))
        self._incoming.write(data)
        self._records.follow(data)

    def _flush(self) -> None:
        # The mark is for choosing the next frame. It must not make this one go in by the spoonful.
        large = self.backlog > _LEAST_UNSENT
        if large:
            self._mark_unsent(limits.MAX_BACKLOG_BYTES)
        try:
            while self._unsent:
                count = self._sock.send(self._unsent[0])
                self.backlog -= count
                if count < len(self._unsent[0]):
                    self._unsent[0] = self._unsent[0][count:]
                    break
                self._unsent.popleft()
        except BlockingIOError:
            pass
        except OSError as error:
            self.close(describe(error))
        if large:
            self._mark_unsent(self._most_unsent)
        if self._unsent:
            self._watch_writes(True)

    def _on_readable(self) -> None:
        if self._readable and not self._readable.done():
            self._readable.set_result(None)
        else:
            self._watch_reads(False)

    def _on_writable(self) -> None:
        if self._unsent:
            self._flush()
            return
        self._watch_writes(False)
        if self._writable and not self._writable.done():
            self._writable.set_result(None)

    def _watch_reads(self, on: bool) -> None:
        if on != self._watching_reads:
            self._watching_reads = on
            loop = self._loop
            self._watch(on, loop.add_reader, loop.remove_reader, self._on_readable)

    def _watch_writes(self, on: bool) -> None:
        if on != self._watching_writes:
            self._watching_writes = on
            loop = self._loop
            self._watch(on, loop.add_writer, loop.remove_writer, self._on_writable)

    def _watch(
        self,
        on: bool,
        add: Callable[[int, Callable[[], None]], object],
        remove: Callable[[int], object],
        callback: Callable[[], None],
    ) -> None:
        if self.closed.done():
            return
        try:
            add(self._fd, callback) if on else remove(self._fd)
        except RuntimeError:  # uvloop gives up its watch on a socket that has an error pending
            self.close("connection reset by peer")

    def _set(self, level: int, option: int, value: int) -> None:
        try:
            self._sock.setsockopt(level, option, value)
        except OSError:
            return  # these only tune, and a dead socket shows at its next use


def describe(error: BaseException) -> str:
    """Why a connection failed, in a few words for people."""
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ssl.SSLError):
        return "it does not serve this swarm"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
