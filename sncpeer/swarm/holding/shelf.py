"""Complete segments that are kept in memory to be served. Several swarms may share one shelf.

Its bytes never exceed its capacity. When neighbours want more segments than fit, they take turns.
The one exception is a read from a disk that hangs: it is no longer counted, or a few such swarms
would starve all the others.
"""

from dataclasses import dataclass
from typing import Protocol

from sncpeer import limits
from sncpeer.coding.memory import Recycler
from sncpeer.swarm.holding.segment import Segment

_UNUSED_SECONDS = 0.5  # after which a segment gives way to one that a link is waiting for
_TURN_SECONDS = 2.0  # after which it does so even while in use


class Owner(Protocol):
    def release(self, index: int) -> None:
        """Its segment has left the shelf."""


@dataclass(slots=True)
class Slot:
    size: int
    since: float
    used: float
    segment: Segment | None = None  # None while it is being read

    def hangs(self, now: float) -> bool:
        return self.segment is None and now - self.since > limits.STALL_SECONDS


class Shelf:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.reserved = 0  # by the windows of fetchers
        self.recycler = Recycler()
        self._slots: dict[tuple[Owner, int], Slot] = {}

    def get(self, owner: Owner, index: int) -> Slot | None:
        return self._slots.get((owner, index))

    def claim(self, owner: Owner, index: int, size: int, now: float, urgent: bool) -> Slot | None:
        """Make a slot if there is room. An urgent claim takes one whose turn is over."""
        while not self._fits(size, now):
            over = [
                key
                for key, slot in self._slots.items()
                if slot.segment
                and (now - slot.used > _UNUSED_SECONDS or now - slot.since > _TURN_SECONDS)
            ]
            if not (urgent and over):
                return None
            self._remove(*min(over, key=lambda key: self._slots[key].used))
        slot = self._slots[owner, index] = Slot(size, now, now)
        return slot

    def put(self, owner: Owner, segment: Segment, size: int, now: float) -> None:
        """Keep a segment that was just received, at the cost of the longest unused."""
        self._slots[owner, segment.index] = Slot(size, now, now, segment)
        self.trim(now)

    def trim(self, now: float) -> None:
        for key in sorted(self._slots, key=lambda key: self._slots[key].used):
            if self._slots[key].segment and not self._fits(0, now):
                self._remove(*key)

    def keep_only(self, owner: Owner, wanted: set[int]) -> None:
        """Let go of the owner's other segments. One that is being read still takes its room."""
        for key, slot in list(self._slots.items()):
            if key[0] is owner and key[1] not in wanted and slot.segment:
                self._remove(*key)

    def clear(self, owner: Owner) -> None:
        self._slots = {key: slot for key, slot in self._slots.items() if key[0] is not owner}
        self.recycler = Recycler()

    def _remove(self, owner: Owner, index: int) -> None:
        del self._slots[owner, index]
        owner.release(index)

    def _fits(self, size: int, now: float) -> bool:
        used = sum(slot.size for slot in self._slots.values() if not slot.hangs(now))
        return self.reserved + used + size <= self.capacity
