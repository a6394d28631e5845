"""Verified blocks that are kept in memory to be served. Several swarms may share one cache."""

from collections import OrderedDict

from sncpeer.coding.memory import BufferPool
from sncpeer.swarm.encoder import Rows


class Cache:
    def __init__(self, capacity: int) -> None:
        self.buffers = BufferPool()
        self._capacity = capacity
        self._used = 0
        # With its size in bytes, which a simulated block only pretends to have. Oldest use first.
        self._blocks: OrderedDict[tuple[object, int], tuple[Rows, int]] = OrderedDict()

    def get(self, owner: object, block: int) -> Rows | None:
        if (entry := self._blocks.get((owner, block))) is None:
            return None
        self._blocks.move_to_end((owner, block))
        return entry[0]

    def peek(self, owner: object, block: int) -> Rows | None:
        """It changes nothing, and so is safe on any thread."""
        return entry[0] if (entry := self._blocks.get((owner, block))) else None

    def put(self, owner: object, block: int, rows: Rows, size: int) -> None:
        self.discard(owner, block)
        self._blocks[owner, block] = rows, size
        self._used += size
        self.resize(self._capacity)

    def discard(self, owner: object, block: int) -> None:
        if entry := self._blocks.pop((owner, block), None):
            self._used -= entry[1]

    def resize(self, capacity: int) -> None:
        self._capacity = capacity
        while self._used > capacity:
            self.discard(*next(iter(self._blocks)))
        self.buffers.trim(capacity - self._used)

    def clear(self, owner: object) -> None:
        for key in [key for key in self._blocks if key[0] is owner]:
            self.discard(*key)
        if not self._blocks:
            self.buffers = BufferPool()
