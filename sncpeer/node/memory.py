"""Sharing one process's memory among its fetches, a segment at a time.

Each gets one segment before any gets two, so a slow fetch holds no other up. If even that is too
many, they take turns. What fetches do not get is the cache's, from which all swarms serve.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from sncpeer import limits
from sncpeer.cores import usable_memory
from sncpeer.swarm.holding.cache import Cache

_TURN_SECONDS = 15.0
_SEGMENT = limits.MAX_SEGMENT_BYTES
_USUAL = (limits.WINDOW + 2) * _SEGMENT  # a window, a segment being written and one being served
_USUAL_SHARED = 14 * _SEGMENT
_PROGRAM = 96 * limits.MIB  # what the process takes besides, with its sockets and frames


@dataclass(eq=False, slots=True)
class Share:
    segment_bytes: int
    most: int  # segments that it has a use for
    slots: int = 0  # that it may have open
    held: int = 0  # that it has open, which is more until it has shrunk
    since: float = 0.0  # when its turn began
    is_blind: bool = False  # it has links that mix whole segments, and so need more of the cache

    @property
    def charge(self) -> int:
        return max(self.slots, self.held) * self.segment_bytes


class Memory:
    def __init__(self, usual: int, most: int = 0) -> None:
        """It goes past the `usual` bytes only for blind links and long ones, up to `most`."""
        self.cache = Cache(0)
        self.reserved = 0  # by the windows of fetches
        self._usual, self._most = usual, max(usual, most)
        self._shares: list[Share] = []
        self._resize_cache()

    @classmethod
    def for_process(cls, given: int | None, shared: bool) -> Self:
        """`given` is the user's limit. The machine's, or its container's, holds in any case."""
        allowed = max(2 * _SEGMENT, (usable_memory() - _PROGRAM) * 3 // 4)
        usual = given or (_USUAL_SHARED if shared else _USUAL)
        return cls(min(usual, allowed), min(given or allowed // 2, allowed))

    @contextmanager
    def share(self, segment_bytes: int, most: int, now: float) -> Iterator[Share]:
        share = Share(segment_bytes, most)
        self._shares.append(share)
        try:
            self._divide(now)
            yield share
        finally:
            self._shares.remove(share)
            self._resize_cache()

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
        pool = self._usual - _SEGMENT + self._growth()  # the cache always has a segment
        due, left = dict.fromkeys(self._shares, 0), pool
        for level in range(max(share.most for share in due)):
            for share in due:
                if due[share] == level < share.most and share.segment_bytes <= left:
                    due[share], left = level + 1, left - share.segment_bytes
        for share in due:
            share.slots = min(share.slots, due[share])
        free = pool - sum(share.charge for share in due)
        for share in due:
            free += share.charge
            share.since = share.since if share.slots else now
            share.slots = max(share.slots, min(due[share], free // share.segment_bytes))
            free -= share.charge
        self._resize_cache()

    def _growth(self) -> int:
        """The bytes by which long links widen the windows. The cache needs as many again."""
        wished = sum(max(0, e.most - limits.WINDOW - 1) * e.segment_bytes for e in self._shares)
        return min(wished, (self._most - self._usual) // 2)

    def _resize_cache(self) -> None:
        self.reserved = sum(share.charge for share in self._shares)
        blind = _SEGMENT * any(share.is_blind for share in self._shares)
        total = min(self._most, self._usual + 2 * self._growth() + blind)
        useful = max(total // 2, limits.WINDOW * _SEGMENT)
        self.cache.resize(max(_SEGMENT, min(total - self.reserved, useful)))


def return_free_memory() -> None:
    """glibc keeps what threads have freed, in an arena for each, until it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
