"""Deals: a holder puts each packet into the crowd once, and whoever gets it passes it on.

Such a packet is *first-hand*. It goes on as it came: to each link in our zone that has joined the
deal, and to one link of each other zone, where it is first-hand again. Two deals of a segment would
repeat each other, so a link gets the packets of the one that it has named.
"""

import math
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from statistics import median_low

from sncpeer.swarm.link import Link
from sncpeer.swarm.sending.debt import Debt, Run, Runs
from sncpeer.swarm.sending.outlet import Outlet

ANYBODY = b""  # as the name of a deal, for a link that names none


@dataclass(eq=False, slots=True)
class Deal:
    """One dealer's deal of one segment, as that dealer or a relay sees it."""

    ended: bool  # no more packets will become first-hand here, except from the deck
    foreign: bool = False  # it comes from another zone, which sees to all the others too
    deck: Runs = field(default_factory=Runs)  # what a dealer has not dealt yet
    decked: set[int] = field(default_factory=set)  # blocks that have been put into it
    dealt: Counter[Link] = field(default_factory=Counter)  # packets, to each relay
    began_at: float = math.inf  # to be dealt
    beyond: int = 0  # packets that are wanted after this segment
    first_hand: list[Run] = field(default_factory=list)
    debts: dict[Outlet, Debt] = field(default_factory=dict)
    members: set[Outlet] = field(default_factory=set)  # have joined, and do not have the segment
    _zones: dict[str, Runs] = field(default_factory=dict)

    def join(self, outlet: Outlet, name: bytes) -> Debt:
        """The links into another zone share one queue, so one copy crosses."""
        runs = Runs(self.first_hand)
        if not outlet.link.near:
            runs = self._zones.setdefault(outlet.link.zone, runs)
        self.members.add(outlet)
        debt = self.debts[outlet] = Debt(runs, name)
        return debt

    def add(self, run: Run) -> None:
        self.first_hand.append(run)
        for runs in self._queues():
            runs.append(run)

    def retract(self) -> None:
        """Coded packets that we kept to pass on may be bad. Uncoded ones are looked up anew."""
        for runs in (self.first_hand, *self._queues()):
            kept = [run for run in runs if not run.made]
            runs.clear()
            runs.extend(kept)

    def is_paid(self, outlet: Outlet, index: int) -> bool:
        if self.foreign and not outlet.link.near:
            return True
        if not self.ended:
            return False
        runs, ledger = self.debts[outlet].runs, outlet.ledger(index)
        return runs.find(ledger) is None and self.deck.find(ledger) is None

    def _queues(self) -> Iterator[Runs]:
        yield from (debt.runs for outlet, debt in self.debts.items() if outlet.link.near)
        yield from self._zones.values()


class Deals:
    def __init__(self) -> None:
        self.segments: dict[int, dict[bytes, Deal]] = {}
        self._joined: dict[int, bytes | None] = {}  # by ourselves; None if we shall join no more

    def __iter__(self) -> Iterator[Deal]:
        return (deal for deals in self.segments.values() for deal in deals.values())

    def of(self, index: int, name: bytes) -> Deal:
        try:
            return self.segments[index][name]
        except KeyError:
            deal = Deal(ended=self._joined.get(index, ANYBODY) is None)
            return self.segments.setdefault(index, {}).setdefault(name, deal)

    def join(self, index: int, name: bytes, foreign: bool) -> list[Deal]:
        """We take part in a deal. This and `end` and `add` return the deals that have changed."""
        self._joined[index] = name
        for deal in (ours := self._ours(index)):
            deal.foreign = foreign
        return ours

    def end(self, index: int, name: bytes | None) -> list[Deal]:
        """That deal has brought us all that it will; with None, every deal of the segment has."""
        if name is None:
            self._joined[index] = None
        deals = self.segments.get(index, {}).items()
        ended = [deal for each, deal in deals if name in (None, each) and not deal.ended]
        for deal in ended:
            deal.ended = True
        return ended

    def add(self, index: int, run: Run, whole: bool) -> list[Deal]:
        """`whole`: it mixes the whole segment, which only a link that names a deal can take."""
        ours = self._ours(index)[: -1 if whole else None]
        for deal in ours:
            deal.add(run)
        return ours

    def backlogs(self) -> dict[Outlet, int]:
        """The first-hand packets that each link of a deal is waiting for."""
        waiting: dict[Outlet, int] = {}
        for deal in self:
            for outlet, debt in deal.debts.items():
                waiting[outlet] = waiting.get(outlet, 0) + debt.runs.packets
        return waiting

    def hold_up(self, outlet: Outlet, askers: int, now: float) -> bool:
        """Whether a link should leave the uplink to those in deals.

        Not if they cannot fill it, or if more links are asking than are dealt to.
        """
        backlogs = self.backlogs()
        waiting = {each for deal in self if deal.deck for each in deal.debts}
        if len(waiting) < askers:
            waiting.clear()
        if median_low(backlogs.values() or [0]):
            waiting |= {each for each, packets in backlogs.items() if packets}
        rate = outlet.rate
        flow = math.fsum(each.rate for each in waiting if not each.is_stuck(each.rate, now))
        return 0 < rate < 2 * flow

    def prune(self, opened: Container[int]) -> None:
        """Once all its members have the segment, whoever comes next gets a deal of their own."""
        for index, deals in list(self.segments.items()):
            for name, deal in list(deals.items()):
                if not (
                    deal.members
                    or (index in opened and (deal.first_hand or name == self._joined.get(index)))
                ):
                    del deals[name]
            if not deals:
                del self.segments[index]
        self._joined = {index: each for index, each in self._joined.items() if index in opened}

    def _ours(self, index: int) -> list[Deal]:
        names = dict.fromkeys([self._joined.get(index) or ANYBODY, ANYBODY])
        return [self.of(index, name) for name in names]
