"""A clock that stands still while the process does, so that a pause is nobody's time-out."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

_BEAT_SECONDS = 0.5
_LONGEST_GAP = 3 * _BEAT_SECONDS  # between two readings, unless we were frozen
_LOAD_SECONDS = 0.05  # at least, between two samples


class Clock:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._read_at = self._made_at = self._loop.time()
        self._frozen = 0.0
        self._load, self._busy, self._loaded_at = 0.0, _busy_seconds(), self._made_at

    def now(self) -> float:
        reading = self._loop.time()
        if reading - self._read_at > _LONGEST_GAP:
            self._frozen += reading - self._read_at - _BEAT_SECONDS
        self._read_at = reading
        return reading - self._frozen

    def load(self) -> float:
        """The share of the time for which the loop has lately had work to do."""
        if (elapsed := self._loop.time() - self._loaded_at) > _LOAD_SECONDS:
            busy = _busy_seconds()
            self._load += ((busy - self._busy) / elapsed - self._load) / 2
            self._busy, self._loaded_at = busy, self._loaded_at + elapsed
        return self._load

    async def next(self, period: float) -> None:
        """Sleep for about a period, until a multiple of it, so that timers share their wake-ups."""
        since = self._loop.time() - self._made_at
        await asyncio.sleep(round(since / period + 1) * period - since)

    async def beat(self) -> None:
        while True:
            await self.next(_BEAT_SECONDS)
            self.now()


def _busy_seconds() -> float:
    """For which this thread has run. Linux also tells how long it has waited for a core."""
    with suppress(OSError, ValueError):
        ran, waited, _ = map(int, Path("/proc/thread-self/schedstat").read_text().split())
        return (ran + waited) / 1e9
    return time.thread_time()
