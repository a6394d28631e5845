"""A rate limit that links share. Each takes its place in one queue, and waits for its turn."""

import asyncio

_SAVINGS_SECONDS = 0.05  # of unused rate that carry over, which makes up for late timers


class RateLimit:
    def __init__(self, bytes_per_second: float) -> None:
        self.rate = bytes_per_second
        self._free_at = 0.0

    def reserve(self, count: int) -> float:
        """Returns the seconds to wait before moving so many bytes."""
        now = asyncio.get_running_loop().time()
        start = max(self._free_at, now - _SAVINGS_SECONDS)
        self._free_at = start + count / self.rate
        return max(0.0, start - now)
