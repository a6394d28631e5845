"""A clock that stands still while the process does, so that a pause is nobody's time-out."""

import asyncio

_BEAT_SECONDS = 0.5
_LONGEST_GAP = 3 * _BEAT_SECONDS  # between two readings, unless we were frozen


class Clock:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._read_at = self._made_at = self._loop.time()
        self._frozen = 0.0

    def now(self) -> float:
        time = self._loop.time()
        if time - self._read_at > _LONGEST_GAP:
            self._frozen += time - self._read_at - _BEAT_SECONDS
        self._read_at = time
        return time - self._frozen

    def at(self, loop_time: float) -> float:
        """Our reading at a recent time of the loop's own clock."""
        return loop_time - self._frozen

    async def next(self, period: float) -> None:
        """Sleep for about a period, until a multiple of it, so that timers share their wake-ups."""
        since = self._loop.time() - self._made_at
        await asyncio.sleep(round(since / period + 1) * period - since)

    async def beat(self) -> None:
        while True:
            await self.next(_BEAT_SECONDS)
            self.now()
