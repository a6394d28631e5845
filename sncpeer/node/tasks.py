"""Background work that never outlives its owner, and whose failures are never lost."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
Progress = Callable[[int, int], None]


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


class _Abandoned(BaseException):
    pass


async def blocking(
    job: Callable[[Progress], T],
    report: Progress,
    every: float,
    discard: Callable[[T], None] = lambda _: None,
) -> T:
    """Run a long disk job in a thread of its own, and pass its progress to `report` on the loop.

    If the caller is cancelled the job stops at its next report. A result that it still produces
    goes to `discard`.
    """
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[T] = loop.create_future()
    abandoned, latest = False, (0, 0)

    def progress(done: int, total: int) -> None:
        nonlocal latest
        if abandoned:
            raise _Abandoned
        latest = done, total

    def run() -> None:
        with suppress(RuntimeError):  # the loop may have closed
            try:
                result = job(progress)
            except BaseException as error:
                loop.call_soon_threadsafe(outcome.set_exception, error)
            else:
                loop.call_soon_threadsafe(outcome.set_result, result)

    threading.Thread(target=run, name="sncpeer-disk", daemon=True).start()
    try:
        while not outcome.done():
            report(*latest)
            await asyncio.wait([outcome], timeout=every)
    except BaseException:
        abandoned = True
        await asyncio.wait([outcome])
        if not outcome.exception():
            discard(outcome.result())
        raise
    return outcome.result()
