"""Which blocks this peer reads from the source, and when.

It claims a few free blocks, waits until the claim has had time to meet any other, and reads those
that are still its own. Whoever is quick comes back sooner, so shares need not be agreed. With
nothing free, it takes over what another is late with, or has read and does not pass on.
"""

import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from sncpeer import limits
from sncpeer.swarm.claims.gossip import ClaimGossip
from sncpeer.swarm.claims.table import Stage, stage_of, ticket_of
from sncpeer.swarm.driver import Alarm
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context, Neighbour

_RUN_BYTES = 8 * limits.MIB  # in one request, while there is plenty left
_ROUND_TRIPS = 3  # to the usual neighbour, in which a claim crosses the swarm
_LATE = 3  # times what a read usually takes
_AGEING = 1.01  # of the quickest read, with each block
_MOST_UNPASSED = 2  # blocks, so that one can leave while the next waits
_CRAWL = 8  # times slower than our links have been


@dataclass(eq=False)
class _Claimed:
    claims: dict[int, int]  # by block
    at: float
    settles_at: float
    echoes: set[Link] = field(default_factory=set)


class SourceReader:
    def __init__(
        self,
        context: Context,
        gossip: ClaimGossip,
        neighbours: Collection[Neighbour],
        unpassed: Collection[int],
        act: Callable[[], None],
    ) -> None:
        """`unpassed` has the blocks that we have read and not yet sent once."""
        self._unpassed = unpassed
        self._holdings, self._window = context.holdings, context.window
        self._driver, self._random, self._neighbours = context.driver, context.random, neighbours
        self._gossip, self._table = gossip, gossip.table
        gossip.heard = self._heard
        self._alarm = Alarm(self._driver, act)
        self._read: Callable[[list[int]], None] | None = None
        self._is_stale = False  # there may be something to claim
        self._state = 0, 0  # how many blocks were unpassed at the last look, and unwritten
        self._claimed: list[_Claimed] = []
        self._reading: dict[int, set[int]] = {}  # blocks that are to come, by their read's first
        self._is_seeder = self._has_company = False
        self._allowed = math.inf  # requests at once; past their limit, it lengthens them
        self._quickest = math.inf  # seconds, of our own reads
        self._took: deque[float] = deque(maxlen=32)  # seconds, for anybody's latest reads
        self._began = np.zeros(len(self._table.claims))  # anybody's read of each block
        self._traffic: deque[tuple[float, int]] = deque()  # times, and the bytes until then
        self._best_rate, self._crawls = 0.0, False

    def start(self, read: Callable[[list[int]], None], has_company: bool, is_seeder: bool) -> None:
        """`read` must lead to `Peer.supply` for each of the blocks in turn, and then to `ended`.

        Among others we begin slowly, since they may not all have found each other yet.
        """
        self._read, self._is_stale = read, True
        self._allowed = 1 if has_company or is_seeder else math.inf
        self._is_seeder, self._has_company = is_seeder, has_company
        self._table.add_names([(self._table.ticket, self._table.name)])

    def stop(self) -> None:
        """The source has failed us, so what we have claimed is free again."""
        claimed = [block for each in self._claimed for block in each.claims]
        self._read, self._claimed = None, []
        self._release(claimed)

    def wants(self, block: int) -> bool:
        """False once a block that is being read for us has come another way."""
        return not self._holdings.verified[block]

    def supplied(self, block: int, digest: bytes) -> None:
        self._pace(self._driver.now() - self._began.item(block))
        self._note_read(block)
        self._table.set_digest(block, digest)
        self._gossip.announce(block, self._table.next_claim(block, Stage.READ))
        for blocks in self._reading.values():
            if self._is_seeder and {block, block + 1} <= blocks:  # its turn begins only now
                self._began[block + 1] = self._driver.now()
            blocks.discard(block)

    def _pace(self, seconds: float) -> None:
        """Nothing that a seeder has half read can be sent. So once more requests only make each
        slower, it has no more of them.
        """
        self._quickest = min(seconds, self._quickest * _AGEING)
        is_queued = self._is_seeder and seconds > _LATE * self._quickest
        self._allowed = max(2, self._allowed + (-1 if is_queued else 1))

    def ended(self, blocks: list[int]) -> None:
        self._release(self._reading.pop(blocks[0]))
        self._is_stale = True

    def tick(self, crossed: int) -> None:
        """With the bytes that have crossed our links so far, either way."""
        now, traffic = self._driver.now(), self._traffic
        traffic.append((now, crossed))
        self._is_stale = True
        while len(traffic) > 1 and now - traffic[1][0] >= limits.SILENCE_SECONDS:
            traffic.popleft()
        if len(traffic) > 1 and (seconds := now - traffic[0][0]) > 0:
            # While we are sending, neighbours are catching up, and may yet bring what we lack.
            span = max(seconds, limits.SILENCE_SECONDS)
            self._best_rate = max(self._best_rate, rate := (crossed - traffic[0][1]) / span)
            is_slow = _CRAWL * rate <= self._best_rate
            self._crawls = is_slow and seconds == span and not self._is_held_up()

    def act(self) -> None:
        now = self._driver.now()
        state = len(self._unpassed), len(self._holdings.pinned)
        self._is_stale, self._state = self._is_stale or state != self._state, state
        for claimed in [each for each in self._claimed if each.settles_at <= now]:
            self._claimed.remove(claimed)
            self._begin(claimed)
        while self._is_stale and self._read and (blocks := self._choose(now)):
            claims = {block: self._table.next_claim(block, Stage.CLAIMED) for block in blocks}
            for block, claim in claims.items():
                self._gossip.announce(block, claim)
            claimed = _Claimed(claims, now, now + limits.STALL_SECONDS)
            if self._witnesses():
                self._claimed.append(claimed)
            else:
                self._begin(claimed)
        self._alarm.set(min((each.settles_at for each in self._claimed), default=math.inf))

    @property
    def _readers(self) -> int:
        """A seeder takes nothing from others, and so reads whatever they have claimed."""
        return 1 if self._is_seeder else len(self._table.names)

    def _witnesses(self) -> list[Link]:
        """The neighbours through which another's claim could come."""
        is_alone = self._readers == 1 and not self._has_company
        return [] if is_alone else [each.link for each in self._neighbours if each.subscribed]

    def _heard(self, link: Link, block: int, old: int, new: int) -> None:
        now = self._driver.now()
        if new > old and stage_of(new) is Stage.READING:
            self._began[block] = now
        elif new > old and stage_of(new) is Stage.READ:
            self._note_read(block)
        self._is_stale |= new > old and stage_of(new) is Stage.FREE
        for claimed in self._claimed:
            if new >= claimed.claims.get(block, math.inf):
                claimed.echoes.add(link)
                if 2 * len(claimed.echoes) >= len(self._witnesses()):
                    due = claimed.at + _ROUND_TRIPS * (now - claimed.at)
                    claimed.settles_at = min(claimed.settles_at, due)

    def _note_read(self, block: int) -> None:
        if self._began[block]:
            self._took.append(self._driver.now() - self._began.item(block))
            self._began[block] = 0

    def _begin(self, claimed: _Claimed) -> None:
        table, self._is_stale = self._table, True
        blocks = [b for b, claim in claimed.claims.items() if table.claims[b] == claim]
        for block in blocks:
            self._gossip.announce(block, table.next_claim(block, Stage.READING))
            self._began[block] = self._driver.now()
        if blocks and self._read:
            self._reading[blocks[0]] = set(blocks)
            self._read(blocks)

    def _release(self, blocks: Collection[int]) -> None:
        for block in blocks:
            if ticket_of(self._table.claims.item(block)) == self._table.ticket:
                stage = Stage.READ if self._holdings.verified[block] else Stage.FREE
                self._gossip.announce(block, self._table.next_claim(block, stage))

    def _is_held_up(self) -> bool:
        """By our own disk, or by a lack of memory."""
        return 2 * len(self._holdings.pinned) >= self._window.blocks

    def _choose(self, now: float) -> list[int]:
        """A run of blocks to claim, if we should."""
        self._is_stale = False
        jobs = [*(each.claims for each in self._claimed), *self._reading.values()]
        ours = {block for job in jobs for block in job}
        room = self._window.blocks - len(self._holdings.pinned) - len(ours)
        if len(jobs) >= min(self._allowed, limits.MAX_SOURCE_STREAMS) or room < 1:
            return []
        able = self._claimable(now, [*ours, *self._reading])
        # Each takes on half of its share of what is left, so that all end together.
        readers = self._readers
        share = (len(able) + readers * len(ours)) / (2 * readers - 1)
        if not len(able) or len(ours) >= max(1, share):
            return []
        longest = max(1, _RUN_BYTES // self._holdings.layout.block_bytes)
        # Short runs can change hands. A seeder's never do, and each request costs it a round trip.
        most = share if self._is_seeder else min(share, self._allowed)
        length = int(max(1, min(longest, room, most / limits.MAX_SOURCE_STREAMS)))
        # From near the front, so that files fill up in order and can be checked meanwhile.
        front = min(len(able), 2 * (readers - 1) * limits.MAX_SOURCE_STREAMS * length + 1)
        run = able[self._random.randrange(front) // length * length :][:length].tolist()
        self._is_stale = True
        return [block for place, block in enumerate(run) if block == run[0] + place]

    def _claimable(self, now: float, ours: list[int]) -> np.ndarray:
        holdings, stages = self._holdings, self._table.stages
        lacking = np.frombuffer(holdings.verified, np.uint8)[: len(stages)] == 0
        lacking[ours] = False
        if holdings.streams:
            lacking[self._window.limit :] = False
        free, is_read = np.flatnonzero(lacking & (stages == Stage.FREE)), stages == Stage.READ
        if self._is_seeder:
            return np.flatnonzero(lacking)
        if not self._neighbours:
            return free if len(free) else np.flatnonzero(lacking)
        if len(free):
            # A peer whose uplink is behind with what it has read leaves the rest to others.
            is_behind = self._readers > 1 and len(self._unpassed) > _MOST_UNPASSED
            return free[:0] if is_behind and not self._crawls else free
        age, usual = now - self._table.since, median(self._took or [limits.STALL_SECONDS])
        is_late = ~is_read & (age > max(limits.SILENCE_SECONDS, _LATE * usual))
        is_stuck = is_read & (age > limits.SILENCE_SECONDS) & self._crawls
        return np.flatnonzero(lacking & (is_late | is_stuck))
