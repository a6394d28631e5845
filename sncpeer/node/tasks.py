"""Background work whose failures are never lost. Only a disk that hangs outlives its owner."""

import asyncio
import logging
import math
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from sncpeer.errors import DiskError

T = TypeVar("T")
OnBytes = Callable[[int, int], None]
STOP_SECONDS = 5.0  # for which a disk is waited for, once its work is no longer wanted
_IDLE_SECONDS = 2.0

log = logging.getLogger("sncpeer")


class Tasks:
    """Like a TaskGroup, but a failure is handed to the owner instead of cancelling it."""

    def __init__(self, failed: Callable[[BaseException], None]) -> None:
        self._failed = failed
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def start(self, coroutine: Coroutine[Any, Any, object]) -> asyncio.Task[Any]:
        task = asyncio.create_task(coroutine)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    async def stop(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._failed(error)


@asynccontextmanager
async def running(coroutine: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """A task for as long as the block runs."""
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])
        # A failure must come out even if nobody waited. It outranks its own consequences.
        if not task.cancelled() and task.exception():
            stop_if_cancelled()
            task.result()


def stop_if_cancelled() -> None:
    """For whoever catches errors and goes on: one may have taken a cancellation's place."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class DiskHangs(DiskError):
    def __init__(self, seconds: float) -> None:
        super().__init__(
            f"this machine's disk has not answered for {seconds:g} s; "
            "check it, and run the same command again"
        )


class _Abandoned(BaseException):
    pass


async def blocking(
    job: Callable[[OnBytes], T],
    report: OnBytes,
    every: float | None,
    discard: Callable[[T], None] = lambda _: None,
    patience: float = math.inf,
) -> T:
    """Run a disk job in a thread of its own, and pass its progress to `report` on the loop.

    If the caller is cancelled the job stops at its next report, which is waited for unless the
    disk hangs. A result that it still produces goes to `discard`, off the loop. A job that
    makes no report for `patience` seconds is given up in the same way, with `DiskHangs`.
    """
    outcome: Future[T] = Future()
    abandoned, latest, silence = False, (0, 0), 0.0

    def progress(done: int, total: int) -> None:
        nonlocal latest, silence
        if abandoned:
            raise _Abandoned
        latest, silence = (done, total), 0.0

    def run() -> None:
        try:
            outcome.set_result(job(progress))
        except BaseException as error:
            outcome.set_exception(error)

    def tidy() -> None:
        if not outcome.exception():
            discard(outcome.result())

    ended = _start(run)
    try:
        while not ended.done():
            if silence > patience:
                raise DiskHangs(patience)
            report(*latest)
            silence += every or 0  # looks are counted, so that time spent frozen is not
            await asyncio.wait([ended], timeout=every)
    except BaseException:
        abandoned = True
        _, late = await asyncio.wait([_start(tidy)], timeout=STOP_SECONDS)
        if late:
            log.warning("a disk does not answer; no longer waiting for it")
        raise
    return outcome.result()


async def in_thread(job: Callable[[], T]) -> T:
    """For a job on a user's disk. In the loop's own few threads, a hung one would starve all."""
    return await blocking(lambda _: job(), lambda *_: None, None)


async def detached(job: Callable[[], T]) -> T:
    """For a job that waits for the network. If the caller is cancelled, it is left to end alone."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    await asyncio.shield(_start(run))
    return outcome.result()


def _start(run: Callable[[], None]) -> asyncio.Future[None]:
    loop = asyncio.get_running_loop()
    ended = loop.create_future()

    def main() -> None:
        try:
            run()
        finally:
            with suppress(RuntimeError):  # the loop may have closed
                loop.call_soon_threadsafe(ended.set_result, None)

    threading.Thread(target=main, name="sncpeer-disk", daemon=True).start()
    return ended


class SerialThread:
    """Runs jobs in order, on a thread that exists only while there has lately been work."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._is_running = False

    def submit(self, job: Callable[[], object] | None) -> None:
        """None has the thread end as soon as it has nothing to do."""
        with self._lock:
            if job or self._is_running:
                self._jobs.put(job)
                if not self._is_running:
                    threading.Thread(target=self._run, name=self._name, daemon=True).start()
                self._is_running = True

    def _run(self) -> None:
        while True:
            with suppress(Empty):
                while job := self._jobs.get(timeout=_IDLE_SECONDS):
                    job()
                    del job  # which may hold a block
            with self._lock:
                if self._jobs.empty():
                    self._is_running = False
                    return
