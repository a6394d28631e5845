"""Sharing one process's memory among its fetches, a segment at a time.

Each gets one segment before any gets two, so a slow fetch holds no other up. If even that is too
many, they take turns. What fetches do not get is the shelf's, from which all swarms serve.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sncpeer import limits
from sncpeer.swarm.holding.shelf import Shelf

_TURN_SECONDS = 15.0


@dataclass(eq=False, slots=True)
class Share:
    segment_bytes: int
    most: int  # segments that it has a use for
    slots: int = 0  # that it may have open
    held: int = 0  # that it has open, which is more until it has shrunk
    since: float = 0.0  # when its turn began

    @property
    def charge(self) -> int:
        return max(self.slots, self.held) * self.segment_bytes


class Memory:
    def __init__(self, capacity: int) -> None:
        self.shelf = Shelf(capacity)
        self._pool = capacity - limits.MAX_SEGMENT_BYTES  # one is left, so that serving never stops
        self._shares: list[Share] = []

    @contextmanager
    def share(self, segment_bytes: int, most: int, now: float) -> Iterator[Share]:
        share = Share(segment_bytes, most)
        self._shares.append(share)
        try:
            self._divide(now)
            yield share
        finally:
            self._shares.remove(share)
            self.shelf.reserved = sum(each.charge for each in self._shares)

    def update(self, share: Share, held: int, kept_at: float, now: float) -> None:
        """Call often. To give way loses what a fetch has gained since `kept_at`."""
        share.held = held
        over = share.slots and now - share.since > _TURN_SECONDS and kept_at > share.since
        if over and not all(each.slots for each in self._shares):
            self._shares.remove(share)
            self._shares.append(share)
            share.since = now
        self._divide(now)

    def _divide(self, now: float) -> None:
        due, left = dict.fromkeys(self._shares, 0), self._pool
        for level in range(max(share.most for share in due)):
            for share in due:
                if due[share] == level < share.most and share.segment_bytes <= left:
                    due[share], left = level + 1, left - share.segment_bytes
        for share in due:
            share.slots = min(share.slots, due[share])
        free = self._pool - sum(share.charge for share in due)
        for share in due:
            free += share.charge
            share.since = share.since if share.slots else now
            share.slots = max(share.slots, min(due[share], free // share.segment_bytes))
            free -= share.charge
        self.shelf.reserved = self._pool - free
        self.shelf.trim(now)
