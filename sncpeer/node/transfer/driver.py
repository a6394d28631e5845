"""The real world, as a peer sees it: the event loop's clock, threads, the disk and TLS links."""

import asyncio
import secrets
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from sncpeer import limits
from sncpeer.node.clock import Clock
from sncpeer.node.tasks import STOP_SECONDS, SerialThread
from sncpeer.node.transfer.swarm_connection import SwarmConnection
from sncpeer.protocol.fields import Message
from sncpeer.protocol.reasons import Reason
from sncpeer.storage.blocks import BlockSink, BlockSource
from sncpeer.swarm.encoder import Outgoing, Rows
from sncpeer.swarm.link import Link

T = TypeVar("T")
_Submit = Callable[[Callable[[], None]], object]


@dataclass(slots=True)
class _Disk:
    thread: SerialThread
    count: int = 0  # of its jobs
    since: float = 0.0  # when the first of them began


class NodeDriver:
    def __init__(
        self,
        workers: Executor,
        clock: Clock,
        connections: dict[Link, SwarmConnection],
        failed: Callable[[BaseException], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._workers = workers
        self.now = clock.now
        self._failed = failed
        # Each swarm has its own disk threads, so that a slow disk holds up no other.
        self._reader = _Disk(SerialThread("sncpeer-read"))
        self._writer = _Disk(SerialThread("sncpeer-write"))
        self._disks = self._reader, self._writer
        self._stopped = False
        self.source: BlockSource | None = None
        self.sink: BlockSink | None = None
        self.connections = connections
        self.news = asyncio.Event()  # set when the session's owner may have something to act on

    @property
    def disk_wait(self) -> float:
        """For how long a read or a write has been going on."""
        return max((self.now() - disk.since for disk in self._disks if disk.count), default=0.0)

    @property
    def disk_hangs(self) -> bool:
        return self.disk_wait > limits.STALL_SECONDS

    @property
    def disk_busy(self) -> bool:
        return any(disk.count for disk in self._disks)

    def later(self, seconds: float, then: Callable[[], None]) -> Callable[[], None]:
        # The loop's timers count whole milliseconds, and one that came early would be set again.
        return self._loop.call_later(seconds + 0.001, self._call, then).cancel

    def after_batch(self, then: Callable[[], None]) -> None:
        self._loop.call_soon(self._call, then)

    def busy(self) -> float:
        """Linux also tells how long the loop has been waiting for a core."""
        with suppress(OSError, ValueError), open("/proc/thread-self/schedstat", "rb") as file:
            ran, waited, _ = map(int, file.read().split())
            return (ran + waited) / 1e9
        return time.thread_time()

    def secret(self, size: int) -> bytes:
        return secrets.token_bytes(size)

    def send(self, link: Link, message: Message) -> None:
        if connection := self.connections.get(link):
            connection.send(message)

    def transmit(self, link: Link, frame: Outgoing) -> None:
        if connection := self.connections.get(link):
            connection.transmit(frame)

    def drop(self, link: Link, reason: Reason) -> None:
        if connection := self.connections.get(link):
            connection.tls.close(reason)

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        self._run(self._workers.submit, job, then)

    def read(self, block: int, into: Rows, then: Callable[[], None]) -> None:
        def read() -> None:
            if self.source and not self._stopped:
                self.source.read_block(block, into)

        self.on_reader(read, lambda _: then())

    def read_old(self, block: int, into: Rows, then: Callable[[bool], None]) -> None:
        def read() -> bool:
            return bool(self.source and not self._stopped and self.source.read_old(block, into))

        self.on_reader(read, then)

    def on_reader(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        self._on_disk(self._reader, job, then)

    def write(self, block: int, rows: Rows, then: Callable[[], None]) -> None:
        assert self.sink is not None

        def written(_: None) -> None:
            then()
            if not self._writer.count:
                self.news.set()  # it may have been the last

        self._on_disk(self._writer, partial(self.sink.write_blocks, block, rows), written)

    def check_room(self) -> None:
        """Links that wait for the window may go on."""
        for connection in list(self.connections.values()):
            connection.check_room()

    async def stop(self) -> None:
        """Start nothing more, but let verified blocks reach the disk, unless that hangs."""
        self._stopped = True
        last: Future[None] = Future()
        self._writer.thread.submit(partial(last.set_result, None))
        for disk in self._disks:
            disk.thread.submit(None)
        if self.sink and not self.sink.streams:  # a stream keeps nothing
            await asyncio.wait([asyncio.wrap_future(last)], timeout=STOP_SECONDS)

    def _on_disk(self, disk: _Disk, job: Callable[[], T], then: Callable[[T], None]) -> None:
        def done(result: T) -> None:
            disk.count, disk.since = disk.count - 1, self.now()
            then(result)

        disk.count, disk.since = disk.count + 1, disk.since if disk.count else self.now()
        self._run(disk.thread.submit, job, done)

    def _run(self, submit: _Submit, job: Callable[[], T], then: Callable[[T], None]) -> None:
        if not self._stopped:
            submit(partial(self._do, job, then))

    def _do(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        """On another thread. `run_in_executor` would add a future, and a turn of the loop."""
        try:
            action = partial(self._ended, then, job())
        except Exception as error:
            action = partial(self._failed, error)
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(action)

    def _ended(self, then: Callable[[T], None], result: T) -> None:
        self._call(partial(then, result))
        self.check_room()

    def _call(self, action: Callable[[], None]) -> None:
        try:
            if not self._stopped:
                action()
        except Exception as error:
            self._failed(error)
