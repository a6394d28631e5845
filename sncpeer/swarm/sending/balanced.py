"""The default schedule: send what was asked for, once, and say when that is all.

A link is owed at most one debt for each segment. Each ends in `Paid`, behind its last packet, so a
receiver always knows what is still to come and never asks twice. Lag costs time and no bytes.

At each chance to send, a link gets the first of these that there is: first-hand packets, which a
whole crowd is waiting for; packets asked for by number; a top-up, if it goes by the clock.
"""

from collections import deque
from statistics import median_low

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.frames import max_burst
from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.link import Link
from sncpeer.swarm.sending import clock, counting
from sncpeer.swarm.sending.dealing import Deal, Dealer
from sncpeer.swarm.sending.debt import Debt, Run, Runs
from sncpeer.swarm.sending.outlet import Outlet
from sncpeer.swarm.sending.schedule import Choice, Schedule, Surroundings

_HOLD = 2.0


class BalancedSchedule(Schedule):
    exact = True

    def __init__(self, world: Surroundings) -> None:
        super().__init__(world)
        self._holdings = world.holdings
        self._code = world.holdings.layout.wire_code
        self._most_mixes = max_burst(world.holdings.layout, self._code.whole)
        self._now = world.driver.now
        self._debts: dict[Outlet, dict[int, Debt]] = {}
        self._clocks: dict[Outlet, clock.Clock] = {}
        self._deals: dict[int, Deal] = {}
        self._dealer = Dealer()
        self._deferred: set[Outlet] = set()  # links that wait for first-hand packets to clear
        self._gained_at = self._now()
        self._moved = self._report_at = 0  # packets sent and gained
        self._told: dict[Outlet, float] = {}
        self._early: dict[tuple[int, int], int] = {}
        self._young: deque[tuple[float, int, int]] = deque()

    def choose(self, outlet: Outlet, limit: int) -> Choice | None:
        debts, now = self._debts[outlet], self._now()
        ticking = self._clocks.get(outlet)
        while True:
            for index in ticking.entered(outlet, now) if ticking else ():
                self._assume(outlet, index)
            ended = [index for index, debt in debts.items() if self._is_paid(outlet, index, debt)]
            for index in ended:
                self._settle(outlet, index)
            if not (ended and outlet.link.mute):
                break
        if self._deferred and not self._backlog():
            self._world.wake(self._deferred)
            self._deferred.clear()
        # A dealer's deck never runs dry, so there the numbers go first.
        order = sorted(debts, key=lambda i: (self._priority(i, debts[i]), i))
        for index in order:
            segment = self._holdings.find(index, urgent=index == order[0])
            if segment and (choice := self._pay(outlet, segment, debts[index], limit)):
                self._moved += choice.packets
                if ticking:
                    ticking.sent(index, now)
                return choice
        return self._top_up(outlet, ticking, limit) if ticking else None

    def has_more(self, outlet: Outlet) -> bool:
        debts = self._debts[outlet]
        return bool(self._deferred) or outlet in self._clocks or any(
            debt.runs or (self._deals[index].ended if debt.dealer is not None else not debt.quota)
            for index, debt in debts.items()
        )

    def _priority(self, index: int, debt: Debt) -> int:
        return 1 if debt.dealer is None else 2 if self._deals[index].deck else 0

    def _pay(self, outlet: Outlet, segment: Segment, debt: Debt, limit: int) -> Choice | None:
        index, link, now = segment.index, outlet.link, self._now()
        ledger = outlet.ledger(index)
        if debt.dealer is None:
            if not (debt.runs and debt.runs[0].first is not None):
                limit = min(2 * limit, self._most_mixes)  # one pass makes several as cheaply as one
            if debt.may_wait and self._backlog():
                self._deferred.add(outlet)
                return None
            run = debt.runs.take(ledger, limit)
            return run and Choice(segment, run.class_index, run.packets, run.first)
        deal = self._deals[index]
        if segment.sealed and segment.missing:
            return None
        if deal.deck:
            if run := self._dealer.deal(deal, outlet, index, limit, now):
                self._world.wake(() if deal.deck else deal.debts)
                return Choice(segment, run.class_index, run.packets, run.first, True)
            ready = debt.runs.find(ledger) is None and self._dealer.all_behind(deal, now)
            if (
                ready
                and self._may_skip_relays(deal, index)
                and (run := deal.deck.take(ledger, limit))
            ):
                deal.add(run)
                self._world.wake(deal.debts)
        if link.near:
            run = debt.runs.take(ledger, limit)
        elif run := self._dealer.cross(deal, outlet, index, limit, now):
            self._world.wake(each for each in deal.debts if not each.link.near)
        return run and Choice(segment, run.class_index, run.packets, run.first, not link.near)

    def _may_skip_relays(self, deal: Deal, index: int) -> bool:
        """Another zone must not use up a deck that our own is about to come to."""
        return any(outlet.link.near for outlet in deal.debts) or not any(
            outlet.link.near and not outlet.link.has(index) and outlet not in deal.members
            for other in self._deals.values()
            for outlet in other.debts
        )

    def _top_up(self, outlet: Outlet, ticking: clock.Clock, limit: int) -> Choice | None:
        now = self._now()
        stalled = now - self._gained_at > limits.STALL_SECONDS
        for index in outlet.window:
            due = ticking.due(index, now)
            segment = self._holdings.find(index, urgent=True) if due > 0 else None
            if segment and (stalled if segment.missing else index not in self._debts[outlet]):
                ledger = outlet.ledger(index)
                if (drawn := clock.draw(segment, ledger, self._world.random)) is not None:
                    most = max_burst(self._holdings.layout, drawn)
                    count = min(due, limit, most, ledger.room(drawn, segment.rank(drawn)))
                    ticking.waits[index].sent += count
                    return Choice(segment, drawn, count)
        return None

    # Debts begin and end.

    def hear(self, outlet: Outlet, message: messages.Message) -> None:
        match message:
            case messages.Subscribe():
                self._debts[outlet] = {}
                if not outlet.link.exact:
                    self._clocks[outlet] = clock.Clock()
            case messages.Join() | messages.Ask():
                self._begin(outlet, message)
            case messages.Stop() if message.segment in self._debts[outlet]:
                self._settle(outlet, message.segment)
            case messages.Unsubscribe() | messages.Resubscribe():
                self._cancel(outlet, message.segment)
                if deal := self._deals.get(message.segment):
                    deal.members.discard(outlet)
                if ticking := self._clocks.get(outlet):
                    ticking.waits.pop(message.segment, None)
            case messages.Pace():
                self._dealer.hear(outlet, message, self._now())
            case messages.Blame():
                self._dealer.blame(outlet, message.peer_id, len(self._debts))

    def _begin(self, outlet: Outlet, message: messages.Join | messages.Ask) -> None:
        index, debts, holdings = message.segment, self._debts[outlet], self._holdings
        self._cancel(outlet, index)
        if len(debts) >= limits.MAX_WINDOW:
            raise ProtocolError("it asks for too many segments at once")
        ledger, complete = outlet.ledger(index), holdings.is_complete(index)
        if isinstance(message, messages.Ask):
            debt = debts[index] = counting.debt_for(message, self._code, ledger, complete)
            if segment := holdings.open.get(index):
                for block in list(debt.quota):
                    counting.release(
                        debt, segment, block, ledger, self._early.get((index, block), 0)
                    )
            elif not complete:
                debt.runs.clear()
        else:
            if index not in self._deals:
                deal = self._deals[index] = Deal(ended=complete)
                if complete and message.dealer == self._world.peer_id:
                    deal.dealer, deal.ours = message.dealer, True
                    blocks = range(len(holdings.layout.blocks_of(index)))
                    deal.deck = Runs(Run(block, 0, self._code.block_size) for block in blocks)
            debts[index] = self._deals[index].join(outlet, message.dealer)
        self._world.wake((outlet,))

    def _assume(self, outlet: Outlet, index: int) -> None:
        """What a link that goes by the clock would have asked for."""
        terms, complete = outlet.terms, self._holdings.is_complete(index)
        deal = self._deals.get(index)
        if complete and (terms.sole or terms.dealers == 1):
            self._begin(
                outlet, messages.Join.model_construct(segment=index, dealer=self._world.peer_id)
            )
        elif complete and not (deal and deal.first_hand):
            share = round(terms.share * outlet.ledger(index).lacking)
            start = self._world.random.randrange(self._code.blocks)
            self._begin(outlet, messages.Ask(segment=index, packets=share, start=start, even=True))
        else:
            self._begin(outlet, messages.Join.model_construct(segment=index, dealer=b""))

    def _is_paid(self, outlet: Outlet, index: int, debt: Debt) -> bool:
        if debt.dealer is None:
            return not (debt.runs or debt.quota)
        deal = self._deals[index]
        if not deal.serves(outlet, debt):
            return True
        if not deal.ended:
            return False
        ledger = outlet.ledger(index)
        return debt.runs.find(ledger) is None and deal.deck.find(ledger) is None

    def _settle(self, outlet: Outlet, index: int) -> None:
        was_deal = self._debts[outlet][index].dealer is not None
        self._cancel(outlet, index)
        if outlet.link.exact:
            self._world.driver.send(outlet.link, messages.Paid(segment=index))
        elif outlet.link.mute:
            outlet.mark(index, True)
            if was_deal:
                self._deals[index].members.discard(outlet)
        elif was_deal and outlet.terms.sole and self._holdings.is_complete(index):
            self._debts[outlet][index] = counting.copy(outlet.ledger(index))

    def _cancel(self, outlet: Outlet, index: int) -> None:
        self._debts[outlet].pop(index, None)
        if deal := self._deals.get(index):
            deal.debts.pop(outlet, None)

    def forget(self, outlet: Outlet) -> None:
        for index, deal in self._deals.items():
            self._cancel(outlet, index)
            deal.members.discard(outlet)
        del self._debts[outlet]
        self._clocks.pop(outlet, None)
        self._told.pop(outlet, None)
        self._deferred.discard(outlet)
        self._dealer.forget(outlet)

    def owes(self, link: Link) -> bool:
        outlet = self._world.outlets.get(link)
        return outlet is not None and (bool(self._debts[outlet]) or not outlet.idle)

    def wanted(self) -> set[int]:
        return super().wanted().union(*self._debts.values(), self._deals)

    # What we gain.

    def joined(self, index: int, dealer: bytes, near: bool) -> None:
        deal = self._deals.setdefault(index, Deal())
        deal.dealer, deal.ours = dealer, near
        self._world.wake(deal.debts)

    def deal_ended(self, index: int) -> None:
        deal = self._deals.setdefault(index, Deal())
        deal.ended = True
        self._world.wake(deal.debts)

    def gained(self, segment: Segment, class_index: int, burst: Burst | None, dealt: bool) -> None:
        index, now = segment.index, self._now()
        self._gained_at = now
        if burst:
            self._moved += burst.count
        if burst and dealt:
            deal = self._deals.setdefault(index, Deal())
            first = burst.first if burst.coefficients is None else None
            deal.add(Run(class_index, first, burst.count))
            self._world.wake(deal.debts)
        elif not segment.missing:
            self.deal_ended(index)
        if class_index < self._code.blocks:
            key = index, class_index
            if key not in self._early:
                self._early[key] = 0
                self._young.append((now, index, class_index))
            if burst and dealt:
                self._early[key] += burst.count
            self._release(segment, class_index)

    def _release(self, segment: Segment, block: int) -> None:
        index = segment.index
        early = self._early.get((index, block), 0)
        for outlet, debts in self._debts.items():
            debt = debts.get(index)
            if (
                debt
                and debt.quota
                and counting.release(debt, segment, block, outlet.ledger(index), early)
            ):
                self._world.wake((outlet,))

    def tick(self) -> None:
        now, opened = self._now(), self._holdings.open
        rates = [o.rate for o in self._debts if o.rate and not o.link.complete]
        hold = _HOLD * self._code.block_size / sum(rates) if rates else 0.5
        while self._young and self._young[0][0] + hold <= now:
            _, index, block = self._young.popleft()
            if segment := opened.get(index):
                self._early[index, block] = max(1, self._early[index, block])
                self._release(segment, block)
        self._early = {key: n for key, n in self._early.items() if key[0] in opened}
        self._deals = {i: d for i, d in self._deals.items() if d.members or i in opened}
        if rates:
            self._report(median_low(rates))
        self._world.wake(
            outlet
            for outlet, debts in self._debts.items()
            if any(debt.runs or self._holdings.stored[index] for index, debt in debts.items())
        )

    def _backlog(self) -> int:
        """The first-hand packets that a typical link is waiting for."""
        waiting: dict[Outlet, int] = {}
        for deal in self._deals.values():
            for outlet, debt in deal.debts.items():
                waiting[outlet] = waiting.get(outlet, 0) + debt.runs.packets
        return median_low(waiting.values()) if waiting else 0

    def _report(self, rate: float) -> None:
        """Tell our pace twice for each segment's worth that we move, and more often at first."""
        if self._moved < max(self._report_at, self._code.block_size / 4):
            return
        self._report_at = self._moved + min(self._moved, self._code.k // 2)
        backlog = self._backlog()
        for outlet in self._debts:
            link, told = outlet.link, self._told.get(outlet, 0)
            if link.exact and (link.holder or not 0.85 * told < rate < told / 0.85):
                self._told[outlet] = rate
                self._world.driver.send(link, messages.Pace(rate=rate, backlog=backlog))
