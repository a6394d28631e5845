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

    def until_next(self, period: float) -> float:
        """About a period, but up to a multiple of it, so that timers share their wake-ups."""
        since = self._loop.time() - self._made_at
        return round(since / period + 1) * period - since

    async def next(self, period: float) -> None:
        await asyncio.sleep(self.until_next(period))

    async def beat(self) -> None:
        while True:
            await self.next(_BEAT_SECONDS)
            self.now()
