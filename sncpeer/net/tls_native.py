"""TLS sockets on our C threads, the *pump*. The event loop only hands buffers to them."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from functools import lru_cache

from sncpeer.net import _pump
from sncpeer.net.certificate import Credentials
from sncpeer.net.rate import RateLimit
from sncpeer.net.tls_socket import TlsSocket, reason_for
from sncpeer.protocol.reasons import SHUTTING_DOWN

# Waking the loop costs more than most of what it then does. With many links it therefore rests for
# a part of the time between two frames, and takes their events in a batch.
_REST = 1 / 4
_MANY_LINKS = 6
_FRAMES = 16  # over which that time is taken
_FRAME_BYTES = 8 << 10  # less than this is taken for a control message
_RESTS = 0.002, 0.05  # seconds: shorter ones save nothing, and longer ones would delay a newcomer

_context = lru_cache(maxsize=64)(_pump.context)


class NativeFactory:
    def __init__(
        self, find: Callable[[str], Credentials | None], download: RateLimit | None, threads: int
    ) -> None:
        self.find = find
        self.download = download
        self.pump: _pump.Pump | None = _pump.Pump(threads)
        self.open: dict[_pump.Stream, NativeSocket] = {}
        self._loop = asyncio.get_running_loop()
        self._frames: deque[float] = deque(maxlen=_FRAMES)  # when each went to or from the pump
        self._rest: asyncio.TimerHandle | None = None
        self._loop.add_reader(self.pump.fileno(), self._woken)

    def wrap(self, sock: socket.socket, credentials: Credentials | None) -> TlsSocket:
        self._frames.clear()  # each step of a greeting waits for the one before
        return NativeSocket(self, sock, credentials)

    def close(self) -> None:
        assert self.pump is not None
        if self._rest:
            self._rest.cancel()
        self._loop.remove_reader(self.pump.fileno())
        for tls in list(self.open.values()):
            tls.close(SHUTTING_DOWN)
        self.pump = None  # its threads end with the last reference

    def collect(self) -> bool:
        some = False
        while self.pump and (event := self.pump.collect()):
            self.open[event[0]].finished(event[1], event[2])
            some = True
        return some

    def moved(self, size: int) -> None:
        if size >= _FRAME_BYTES:
            self._frames.append(self._loop.time())

    def _woken(self) -> None:
        assert self.pump is not None
        resting, self._rest, frames = self._rest, None, self._frames
        if self.collect() and len(self.open) >= _MANY_LINKS and len(frames) == _FRAMES:
            seconds = _REST * 2 * (frames[-1] - frames[0]) / _FRAMES  # half go each way
            if seconds > _RESTS[0]:
                self._rest = self._loop.call_later(min(seconds, _RESTS[1]), self._woken)
        if self._rest and not resting:
            self._loop.remove_reader(self.pump.fileno())
        elif resting and not self._rest:
            self._loop.add_reader(self.pump.fileno(), self._woken)


class NativeSocket(TlsSocket):
    def __init__(
        self, factory: NativeFactory, sock: socket.socket, credentials: Credentials | None
    ) -> None:
        super().__init__(sock, factory.download)
        assert factory.pump is not None
        self._factory = factory
        identity = _context(credentials.pem) if credentials else self._choose
        name = credentials.server_name if credentials else None
        self._stream = _pump.Stream(factory.pump, self._fd, identity, name)
        factory.open[self._stream] = self
        self._queue: list[bytes | memoryview] = []
        self._writing = 0  # bytes that the pump has

    @property
    def received(self) -> int:
        return 0 if self.closed.done() else self._stream.received()

    async def handshake(self) -> None:
        self._check_open()
        while wanted := self._stream.handshake():
            await self._until_ready(to_write=wanted == _pump.WRITE)

    def _is_drained(self) -> bool:
        if self._writing:
            self._hurry()
        return not self._writing

    def is_sending(self) -> bool:
        self._factory.collect()  # a write that nobody awaited may have ended long ago
        return super().is_sending()

    def _hurry(self) -> None:
        """The end of a write wakes the loop only if something is waiting for it."""
        if not self._stream.await_write():
            self._loop.call_soon(self._factory.collect)

    def finished(self, work: int, failure: OSError | None) -> None:
        if failure:
            then = self._filled if work & _pump.READ else None
            self.close(reason_for(failure))
            if then:
                then()  # what came before the failure is still good
            return
        if work & _pump.WRITE:
            self.backlog -= self._writing
            self._writing = 0
            if self._queue:
                self._submit()
            if self._is_drained():
                self._call_drained()
        if work & _pump.READ:
            self._call_filled()

    def _choose(self, name: bytes) -> object | None:
        self.server_name = name.decode("ascii", "replace")
        found = self._factory.find(self.server_name)
        return found and _context(found.pem)

    def _read(self, view: memoryview) -> bool:
        self._factory.moved(len(view))
        return self._stream.read(view)

    def _write(self, head: bytes, payloads: memoryview | None) -> None:
        queue = self._queue
        if queue and isinstance(queue[-1], bytes):
            queue[-1] += head
        else:
            queue.append(head)
        if payloads:
            queue.append(payloads)
        if self._writing:
            self._hurry()
        else:
            self._submit()

    def _submit(self) -> None:
        parts, self._queue = self._queue[:4], self._queue[4:]
        self._writing = sum(map(len, parts))
        self._factory.moved(self._writing)
        if self._stream.write(parts, self._unsent):
            self.backlog -= self._writing
            self._writing = 0

    def _let_go(self) -> None:
        self._stream.close()
        del self._factory.open[self._stream], self._stream
        self._queue.clear()
