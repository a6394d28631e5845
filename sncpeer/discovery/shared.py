"""One mDNS responder or DHT node for all the swarms on an event loop."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Shared(Generic[T]):
    """The first user makes the thing and the last closes it. Nothing awaits between the counts."""

    def __init__(self, close: Callable[[T], Awaitable[None]]) -> None:
        self._close = close
        self._things: dict[Hashable, T] = {}
        self._users: Counter[Hashable] = Counter()

    @asynccontextmanager
    async def use(self, make: Callable[[], T], variant: Hashable = None) -> AsyncIterator[T]:
        key = asyncio.get_running_loop(), variant
        if key not in self._things:
            self._things[key] = make()
        self._users[key] += 1
        try:
            yield self._things[key]
        finally:
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key]
                await self._close(self._things.pop(key))
