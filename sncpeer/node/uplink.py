"""Keeping the uplink's queue short, by letting a few links send at a time.

Every TCP connection keeps some packets in that queue, and the acknowledgements of all that we
receive wait behind them. With many links on a thin uplink, that throttles our own download.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sized
from contextlib import asynccontextmanager

_LINKS_A_TURN = 4
_LEAST_TURNS = 2  # so that one sends while the other is handed on


class Uplink:
    def __init__(self, links: Sized) -> None:
        self._links = links
        self._taken = 0
        self._waiting: deque[asyncio.Future[None]] = deque()

    @property
    def share(self) -> float:
        """The part of the links that may send at once."""
        return self._turns / max(self._turns, len(self._links))

    @property
    def _turns(self) -> int:
        return max(_LEAST_TURNS, len(self._links) // _LINKS_A_TURN)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        await self._take()
        try:
            yield
        finally:
            self._give_back()

    async def _take(self) -> None:
        if self._taken < self._turns and not self._waiting:
            self._taken += 1
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._give_back()
            raise

    def _give_back(self) -> None:
        self._taken -= 1
        while self._waiting and self._taken < self._turns:
            if not (turn := self._waiting.popleft()).cancelled():
                self._taken += 1
                turn.set_result(None)
