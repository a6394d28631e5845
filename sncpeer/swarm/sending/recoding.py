"""When a relay pays its quota of a block that it is still receiving.

A mix is of no use to a neighbour that has all that went into it. So a quota goes out as our own
rank grows, and its last packets mix in the most. Packets dealt to us are new to everybody, and may
go at once. So may one more each time that the block has had to spread, so that it never sticks.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping

from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.sending.debt import Debt, Run
from sncpeer.swarm.sending.outlet import Outlet

_LEAD = 0.75  # the part of full rank by which a quota is paid; at 1, all would wait for all
_SPREAD = 2  # blocks that begin while one spreads
_FIRST_SECONDS = 1.0  # counted before the first block, so that a few do not set the pace
_MEMORY = 32  # blocks, over which their pace is taken


class Recoding:
    def __init__(self) -> None:
        self.debts: dict[int, dict[Outlet, Debt]] = {}  # with quotas, by segment
        self._early: dict[tuple[int, int], int] = {}  # packets that may go ahead of the rank
        self._waiting: deque[tuple[float, int, int]] = deque()
        self._begun_at: deque[float] = deque(maxlen=_MEMORY)

    def gained(self, index: int, block: int, dealt: int, now: float) -> None:
        if (index, block) not in self._early:
            self._waiting.append((now, index, block))
            self._begun_at.append(now)
        self._early[index, block] = self._early.get((index, block), 0) + dealt

    def ripe(self, now: float, opened: Mapping[int, Segment]) -> Iterator[tuple[int, int]]:
        """The segments and blocks of which one more packet may now go early."""
        self._early = {key: count for key, count in self._early.items() if key[0] in opened}
        self.debts = {index: debts for index, debts in self.debts.items() if debts}
        if not self._waiting:
            return
        pace = (now - self._begun_at[0] + _FIRST_SECONDS) / (len(self._begun_at) + _SPREAD)
        for _ in range(len(self._waiting)):
            if now <= self._waiting[0][0] + _SPREAD * pace:
                break
            _, index, block = self._waiting.popleft()
            segment = opened.get(index)
            early = self._early.get((index, block), math.inf)
            if segment and early < segment.code.block_size and not segment.verified[block]:
                self._early[index, block] += 1
                self._waiting.append((now, index, block))
                yield index, block

    def release(self, segment: Segment, block: int, debts: Mapping[Outlet, Debt]) -> list[Outlet]:
        """Make payable what is due of a block's quotas. Returns the links that gain by it."""
        rank, size = segment.rank(block), segment.code.block_size
        early, part = self._early.get((segment.index, block), 0), rank / (_LEAD * size)
        gainers = []
        for outlet, debt in debts.items():
            quota, gone = debt.quota.get(block, 0), debt.released.get(block, 0)
            if gone >= quota or (due := min(quota, early + int(quota * part)) - gone) <= 0:
                continue
            runs, room = debt.runs, outlet.ledger(segment.index).room(block, rank)
            waiting = sum(run.packets for run in runs if run.class_index == block) if runs else 0
            if rank < size and (due := min(due, room - waiting)) <= 0:
                continue
            joined = runs.pop().packets if waiting and runs[-1].class_index == block else 0
            runs.append(Run(block, joined + due))
            debt.released[block] = gone + due
            if gone + due == quota:
                del debt.quota[block]
            gainers.append(outlet)
        return gainers
