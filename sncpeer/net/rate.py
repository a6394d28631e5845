"""A rate limit that links share. Bytes are spent on credit, and the next in line waits it off."""

import asyncio

_SAVINGS_SECONDS = 0.05  # of unused rate that carry over, which makes up for late timers


class RateLimit:
    def __init__(self, bytes_per_second: float) -> None:
        self.rate = bytes_per_second
        self._paid_at = 0.0
        self._line = asyncio.Lock()

    async def turn(self) -> None:
        """Wait until all debts are paid. Spend before the next `await`, or lose the turn."""
        async with self._line:
            await asyncio.sleep(max(0.0, self._paid_at - asyncio.get_running_loop().time()))

    def spend(self, count: int) -> float:
        """Returns when the debt will be paid."""
        earliest = asyncio.get_running_loop().time() - _SAVINGS_SECONDS
        self._paid_at = max(self._paid_at, earliest) + count / self.rate
        return self._paid_at
