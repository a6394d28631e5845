"""Verified blocks in the packings that neighbours order. Each is made when it is first ordered.

All who leave the choice to us get the same packing of a block, so that they can trade its packets.
That is the one in which it came to us, if it did. Packed blocks are kept only in the cache.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from sncpeer.protocol import packing
from sncpeer.protocol.packing import (
    ALWAYS,
    DELTA,
    FROM_BASE,
    NEVER,
    PLAIN,
    QUICKEST,
    SHORTEST,
    Packed,
)
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Rows
from sncpeer.swarm.holding.cache import Cache
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.wishes import Wishes

_JOBS = 4  # under way; more would only push each other out of the cache
_RATE_BLOCKS = 8  # the latest, over which the rate is taken


class _Form:
    """What is known of one block. It is the owner of that block's packings in the cache."""

    def __init__(self) -> None:
        self.chosen: dict[int, int] = {}  # a method for each wish
        self.made: dict[int, int] = {}  # a packing for each method; PLAIN if it was of no use

    def choose(self, wish: int, method: int) -> None:
        """It holds for the other wishes too, as far as it meets them."""
        self.chosen[wish] = method
        if method < DELTA:
            self.chosen.setdefault(QUICKEST, method)
            if method or wish != QUICKEST:
                self.chosen.setdefault(SHORTEST, method)


class Packer:
    def __init__(
        self,
        holdings: Holdings,
        wishes: Wishes,
        cache: Cache,
        driver: Driver,
        ready: Callable[[], None],
    ) -> None:
        """`ready` hears when a block has been packed."""
        self._holdings, self._wishes, self._cache = holdings, wishes, cache
        self._driver, self._ready = driver, ready
        self._codec = None if wishes.own_mode == NEVER else holdings.content.codec
        self._forms: dict[int, _Form] = {}
        self._jobs: set[int] = set()
        self._rate = _SendingRate(holdings.layout.block_bytes)

    def can_make(self, block: int, wanted: int) -> bool:
        """False once it is known that our bytes would not be those of that packing."""
        if not packing.is_packed(wanted):
            return True
        form, method = self._forms.get(block), packing.method_of(wanted)
        if form and form.made.get(method) == wanted and self._cache.get(form, method) is not None:
            return True
        has_base = method < DELTA or self._wishes.old.based >> block & 1
        return bool(
            self._codec and has_base and (form or _Form()).made.get(method, wanted) == wanted
        )

    def get(self, block: int, wanted: int, is_due: bool = True) -> Packed | None:
        """None while it is being read or packed. If it is `due`, the uplink is waiting for it."""
        if not (found := self._find(block, wanted)):
            self._begin(block, wanted)
            found = self._find(block, wanted)
        if is_due and not found and block in self._jobs:
            self._rate.wait(self._driver.now())
        return found

    def keep(self, block: int, packed: Packed, wish: int) -> None:
        """It came like this. If we asked for it plain, that says nothing of how it would pack."""
        if self._codec and wish != PLAIN:
            form, method = self._forms.setdefault(block, _Form()), packing.method_of(packed.packing)
            form.choose(wish, method)
            if method:
                self._store(form, method, packed)

    def has_packed(self, block: int) -> bool:
        return bool((form := self._forms.get(block)) and any(form.made.values()))

    def sent(self, size: int) -> None:
        self._rate.sent += size

    def release(self, block: int) -> None:
        """No neighbour has a use for the block."""
        if form := self._forms.pop(block, None):
            for method in form.made:
                self._cache.discard(form, method)

    def release_all(self) -> None:
        for block in list(self._forms):
            self.release(block)
        self._rate = _SendingRate(self._holdings.layout.block_bytes)

    def _method(self, block: int, wanted: int) -> int | None:
        """None if it has yet to be chosen."""
        if not (self._codec and packing.is_wish(wanted)):
            return packing.method_of(wanted)
        if not (form := self._forms.get(block)):
            return None
        method, has_base = form.chosen.get(wanted), self._wishes.old.based >> block & 1
        if wanted == FROM_BASE and not has_base:
            is_cached = method and self._cache.get(form, method) is not None
            method = method if is_cached else form.chosen.get(SHORTEST)
        return PLAIN if method and form.made.get(method) == PLAIN else method

    def _find(self, block: int, wanted: int) -> Packed | None:
        method, form = self._method(block, wanted), self._forms.get(block)
        if method == PLAIN:
            rows = self._holdings.rows(block)
            return None if rows is None else Packed(PLAIN, rows)
        rows = self._cache.get(form, method) if form and method else None
        return Packed(form.made[method], rows) if form and method and rows is not None else None

    def _begin(self, block: int, wanted: int) -> None:
        if (method := self._method(block, wanted)) == PLAIN:
            self._holdings.load(block)
        elif block not in self._jobs and len(self._jobs) < _JOBS:
            self._jobs.add(block)
            self._holdings.with_rows(block, partial(self._read_base, block, wanted, method))

    def _read_base(self, block: int, wanted: int, method: int | None, rows: Rows) -> None:
        may_use_base = wanted == FROM_BASE if method is None else method >= DELTA
        if not (may_use_base and self._wishes.old.based >> block & 1):
            self._pack(block, wanted, method, rows, None)
            return
        base = self._holdings.blank()

        def was_read(is_good: bool) -> None:
            if is_good:
                self._pack(block, wanted, method, rows, base)
            else:
                self._wishes.distrust_old(block)
                self._jobs.remove(block)
            self._ready()

        self._driver.read_old(block, base, was_read)

    def _pack(
        self, block: int, wanted: int, method: int | None, rows: Rows, base: Rows | None
    ) -> None:
        assert self._codec is not None
        form = self._forms.setdefault(block, _Form())
        if method is None:
            is_timed = wanted == QUICKEST and self._wishes.mode != ALWAYS
            rate = self._rate.take(self._driver.now()) if is_timed else 0
            method = self._codec.choose(block, rows, base, rate)
            form.choose(wanted, method)
        if method == PLAIN or (method >= DELTA and base is None):
            self._jobs.remove(block)
            self._rate.go_on(self._driver.now())
            return

        def packed(result: Packed | None) -> None:
            self._jobs.remove(block)
            self._rate.go_on(self._driver.now())
            if self._forms.get(block) is form:
                form.made[method] = PLAIN
                if result:
                    self._store(form, method, result)
                    if not self._holdings.streams:  # which could not read it again
                        self._holdings.release(block)
            self._ready()

        self._driver.work(partial(self._codec.pack, block, rows, base, method), packed)

    def _store(self, form: _Form, method: int, packed: Packed) -> None:
        form.made[method] = packed.packing
        size = len(packed.rows) * packing.width_of(packed.packing)
        self._cache.put(form, method, packed.rows, size)


class _SendingRate:
    """How fast the swarm takes bytes from us, leaving out the time for which it waits for us."""

    def __init__(self, least: int) -> None:
        self.sent = 0
        self._least = least  # bytes, of which the first only fill buffers
        self._waited = 0.0
        self._waits_since: float | None = None
        self._marks: deque[tuple[float, int]] = deque(maxlen=_RATE_BLOCKS)

    def wait(self, now: float) -> None:
        self._waits_since = now if self._waits_since is None else self._waits_since

    def go_on(self, now: float) -> None:
        if self._waits_since is not None:
            self._waited, self._waits_since = self._waited + now - self._waits_since, None

    def take(self, now: float) -> float:
        """In bytes a second, since a few calls ago. It is 0 while too little has been sent."""
        self.go_on(now)
        self._marks.append((now - self._waited, self.sent))
        seconds, sent = now - self._waited - self._marks[0][0], self.sent - self._marks[0][1]
        return sent / seconds if sent >= self._least and seconds > 0 else 0.0
