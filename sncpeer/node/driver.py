"""The real world, as a peer sees it: the event loop's clock, threads, the disk and TLS links."""

import asyncio
import secrets
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from sncpeer import limits
from sncpeer.node.clock import Clock
from sncpeer.node.tasks import STOP_SECONDS
from sncpeer.protocol.fields import Message
from sncpeer.storage.download import Download
from sncpeer.storage.source import Source
from sncpeer.storage.stream import Stream
from sncpeer.swarm.holding.segment import Rows
from sncpeer.swarm.link import Link

if TYPE_CHECKING:
    from sncpeer.node.connection import Connection

T = TypeVar("T")


@dataclass(slots=True)
class _Disk:
    thread: ThreadPoolExecutor
    count: int = 0  # of its jobs
    since: float = 0.0  # when the first of them began


class NodeDriver:
    def __init__(
        self, workers: Executor, clock: Clock, failed: Callable[[BaseException], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._workers = workers
        self.now = clock.now
        self._failed = failed
        # Each swarm has its own disk threads, so that a slow disk holds up no other.
        self._reader = _Disk(ThreadPoolExecutor(1, "sncpeer-read"))
        self._writer = _Disk(ThreadPoolExecutor(1, "sncpeer-write"))
        self._disks = self._reader, self._writer
        self._stopped = False
        self.store: Source | Download | Stream | None = None
        self.connections: dict[Link, Connection] = {}
        self.worked = asyncio.Event()  # set whenever a job ends
        self.news = asyncio.Event()  # set when the session's owner may have something to act on

    @property
    def disk_hangs(self) -> bool:
        """Whether a read or a write has been going on for too long."""
        return any(
            self.now() - jobs.since > limits.STALL_SECONDS for jobs in self._disks if jobs.count
        )

    @property
    def disk_busy(self) -> bool:
        return any(disk.count for disk in self._disks)

    def secret(self, size: int) -> bytes:
        return secrets.token_bytes(size)

    def send(self, link: Link, message: Message) -> None:
        if connection := self.connections.get(link):
            connection.send(message)

    def wake(self, link: Link) -> None:
        if connection := self.connections.get(link):
            connection.has_work.set()

    def drop(self, link: Link, reason: str) -> None:
        if connection := self.connections.get(link):
            connection.channel.close(reason)

    def release(self, segment: int) -> None:
        for connection in self.connections.values():
            connection.release(segment)

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        self._run(self._workers, job, then)

    def read(self, segment: int, into: Rows, then: Callable[[Rows], None]) -> None:
        assert self.store is not None
        self._on_disk(self._reader, partial(self.store.read_segment, segment, into), then)

    def write(self, runs: list[tuple[int, Rows]], then: Callable[[], None]) -> None:
        store = self.store
        assert isinstance(store, Download | Stream)

        def write() -> None:
            for first_block, rows in runs:
                store.write_blocks(first_block, rows)

        def written(_: None) -> None:
            then()
            self.news.set()  # it may have been the last

        self._on_disk(self._writer, write, written)

    async def stop(self) -> None:
        """Start nothing more, but let verified blocks reach the disk."""
        self._stopped = True
        self._reader.thread.shutdown(wait=False, cancel_futures=True)
        last = self._loop.run_in_executor(self._writer.thread, lambda: None)
        self._writer.thread.shutdown(wait=False)
        if not isinstance(self.store, Stream):  # which keeps nothing
            await asyncio.wait([last], timeout=STOP_SECONDS)  # unless the disk hangs

    def _on_disk(self, disk: _Disk, job: Callable[[], T], then: Callable[[T], None]) -> None:
        def done(result: T) -> None:
            disk.count, disk.since = disk.count - 1, self.now()
            then(result)

        disk.count, disk.since = disk.count + 1, disk.since if disk.count else self.now()
        self._run(disk.thread, job, done)

    def _run(self, executor: Executor, job: Callable[[], T], then: Callable[[T], None]) -> None:
        if not self._stopped:
            future = self._loop.run_in_executor(executor, job)
            future.add_done_callback(partial(self._ended, then))

    def _ended(self, then: Callable[[T], None], future: asyncio.Future[T]) -> None:
        if future.cancelled():
            return
        try:
            result = future.result()
            if not self._stopped:
                then(result)
        except Exception as error:
            self._failed(error)
        self.worked.set()
