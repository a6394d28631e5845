"""The default schedule: send what was asked for, once, and say when that is all.

A link is owed at most one debt for each segment. Each ends in `Paid`, behind its last packet, so a
receiver always knows what is still to come and never asks twice. Lag costs time and no bytes.

At each chance to send, a link gets the first of these that there is: first-hand packets, which a
whole crowd is waiting for; packets asked for by number; a deal; a top-up, if it goes by the clock.
"""

import math
from collections.abc import Iterable

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import max_burst, max_run
from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.link import WANTED, Link
from sncpeer.swarm.sending import counting
from sncpeer.swarm.sending.clock import Clock
from sncpeer.swarm.sending.dealer import Dealer
from sncpeer.swarm.sending.deals import ANYBODY, Deal, Deals
from sncpeer.swarm.sending.debt import Debt, Run, Runs, first_hand_runs
from sncpeer.swarm.sending.outlet import Outlet
from sncpeer.swarm.sending.pace import Reporter, least_limited, usual_rate
from sncpeer.swarm.sending.recoding import Recoding
from sncpeer.swarm.sending.schedule import Choice, Schedule, Surroundings


class BalancedSchedule(Schedule):
    exact = True

    def __init__(self, world: Surroundings) -> None:
        super().__init__(world)
        self._holdings = world.holdings
        self._code = world.holdings.layout.wire_code
        self._most_mixes = max_burst(world.holdings.layout, self._code.whole)
        self._now = world.driver.now
        self._debts: dict[Outlet, dict[int, Debt]] = {}
        self._clocks: dict[Outlet, Clock] = {}
        self._deferred: dict[Outlet, None] = {}  # links that wait for first-hand packets to clear
        self._deals = Deals()
        self._dealer = Dealer(world.links)
        self._recoding = Recoding()
        self._reporter = Reporter(self._code)
        self._gained_at = self._now()

    # Choosing.

    def choose(self, outlet: Outlet, limit: int) -> Choice | None:
        self._update(outlet)
        debts, clock = self._debts[outlet], self._clocks.get(outlet)
        order = sorted(debts, key=lambda index: (self._urgency(index, debts[index]), index))
        for index in order:
            segment = self._holdings.find(index, urgent=index == order[0])
            if segment and (choice := self._pay(outlet, segment, debts[index], limit)):
                self._reporter.moved += choice.run.packets
                if clock:
                    clock.sent(index, self._now())
                return choice
        return self._top_up(outlet, clock, limit) if clock else None

    def _urgency(self, index: int, debt: Debt) -> int:
        return 1 if debt.deal is None else 2 if self._deals.of(index, debt.deal).deck else 0

    def _pay(self, outlet: Outlet, segment: Segment, debt: Debt, limit: int) -> Choice | None:
        if debt.deal is not None:
            return self._pass_on(outlet, segment, self._deals.of(segment.index, debt.deal), limit)
        if self._is_shunned(outlet):
            return None
        if debt.may_wait and self._must_wait(outlet):
            self._deferred[outlet] = None
            return None
        run = debt.runs.take(outlet.ledger(segment.index), self._capped(debt.runs, limit))
        return run and Choice(segment, run)

    def _must_wait(self, outlet: Outlet) -> bool:
        return self._deals.hold_up(outlet, self._askers(), self._now())

    def _askers(self) -> int:
        return sum(any(debt.may_wait for debt in debts.values()) for debts in self._debts.values())

    def _capped(self, runs: Runs, limit: int) -> int:
        return min(limit, self._most_mixes) if runs and runs[0].first is None else limit

    def _is_shunned(self, outlet: Outlet) -> bool:
        """One that seems to send bad packets gets only what nobody else has a use for."""
        if outlet.link.suspect:
            return bool(self._holdings.open)
        return self._dealer.is_blamed(outlet) and any(deal.deck for deal in self._deals)

    def _pass_on(self, outlet: Outlet, segment: Segment, deal: Deal, limit: int) -> Choice | None:
        ledger, runs, now = outlet.ledger(segment.index), deal.debts[outlet].runs, self._now()
        if segment.sealed and segment.missing:
            return None
        if deal.deck:
            limit = self._capped(deal.deck, limit)
            if run := self._dealer.deal(deal, outlet, segment.index, limit, now):
                self._wake((deal,) if self._dealer.busy or not deal.deck else ())
                return Choice(segment, run, first_hand=True)
            if (
                runs.find(ledger) is None
                and self._dealer.has_spare(deal, outlet, segment.index, now)
                and self._has_quorum(deal, segment.index)
            ):
                # It goes to everybody, and should keep us from dealing no longer than one run does.
                length = math.ceil(self._dealer.run_length(deal, outlet, limit) / len(deal.debts))
                if run := deal.deck.take(ledger, length):
                    deal.add(run)
                    self._wake((deal,))
        if outlet.link.near:
            whole_run = min(2 * limit, max_run(self._holdings.layout))  # rather than split it
            run = runs.take(ledger, whole_run if outlet.link.exact else limit)
        elif run := self._dealer.cross(deal, outlet, segment.index, limit, now):
            self._world.wake(each for each in deal.debts if not each.link.near)
        return run and Choice(segment, run, first_hand=not outlet.link.near)

    def _has_quorum(self, deal: Deal, index: int) -> bool:
        """What we send to everybody we also owe to each who joins later. So most must be there."""
        coming = {
            outlet
            for other in self._deals
            for outlet in other.members
            if outlet.link.near and outlet.link.wants(index)
        }
        # A slow receiver must hold nobody back, so each counts by its rate.
        usual = self._dealer.usual_rate or 1
        rates = {each: min(each.rate or usual, each.link.intake) for each in coming}
        return 3 * math.fsum(rates[each] for each in coming - deal.members) <= math.fsum(
            rates.values()
        )

    def _top_up(self, outlet: Outlet, clock: Clock, limit: int) -> Choice | None:
        """Of a segment that we are still receiving, only once our own sources have run dry."""
        stalled = self._now() - self._gained_at > limits.STALL_SECONDS
        for index, due in clock.overdue(self._now()):
            segment = self._holdings.find(index, urgent=True)
            ready = segment and (stalled if segment.missing else index not in self._debts[outlet])
            if (
                segment
                and ready
                and (run := clock.top_up(segment, min(due, limit, self._most_mixes)))
            ):
                return Choice(segment, run)
        return None

    def has_more(self, outlet: Outlet) -> bool:
        return bool(self._deferred or outlet in self._clocks) or any(
            debt.runs or self._may_end(index, debt) for index, debt in self._debts[outlet].items()
        )

    def owes(self, link: Link) -> bool:
        outlet = self._world.outlets.get(link)
        return outlet is not None and (bool(self._debts[outlet]) or not outlet.idle)

    def wanted(self) -> set[int]:
        return super().wanted().union(*self._debts.values(), self._deals.segments)

    # Debts begin and end.

    def hear(self, outlet: Outlet, message: Message) -> None:
        match message:
            case messages.Subscribe():
                self._debts[outlet] = {}
                if not outlet.link.exact:
                    self._clocks[outlet] = Clock(outlet, self._world.random)
            case messages.Join() | messages.Ask():
                self._begin(outlet, message)
                self._world.wake((outlet,))
            case messages.Stop() if message.segment in self._debts[outlet]:
                # `Paid` must follow a frame that is being mixed, so it waits for the link's turn.
                self._detach(outlet, message.segment)
                self._debts[outlet][message.segment] = Debt()
                self._world.wake((outlet,))
            case messages.Unsubscribe():
                self._leave(outlet, message.segment)
            case messages.Resubscribe() if outlet in self._clocks:
                self._leave(outlet, message.segment)
                self._clocks[outlet].forget(message.segment)
            case messages.Pace():
                self._dealer.hear(outlet, message, self._now())
            case messages.Blame():
                self._dealer.blame(outlet, message.peer_id, len(self._debts))

    def _begin(self, outlet: Outlet, asked: messages.Join | messages.Ask) -> None:
        index, debts, code = asked.segment, self._debts[outlet], self._code
        self._leave(outlet, index)
        if len(debts) >= 2 * limits.MAX_WINDOW:
            raise ProtocolError("it asks for too many segments at once")
        complete = self._holdings.is_complete(index)
        if isinstance(asked, messages.Ask):
            ledger, assumed = outlet.ledger(index), not outlet.link.exact
            debt = debts[index] = counting.debt_for(asked, code, ledger, complete, assumed)
            if segment := self._holdings.open.get(index):
                self._recoding.debts.setdefault(index, {})[outlet] = debt
                for block in list(debt.quota):
                    self._recoding.release(segment, block, {outlet: debt})
            elif not complete:
                debt.runs.clear()
            return
        new = asked.name not in self._deals.segments.get(index, ())
        deal = self._deals.of(index, asked.name)
        deal.ended |= complete
        if complete and asked.dealer == self._world.peer_id:
            if new and asked.packets:
                deal.deck = counting.overlap(code, asked.packets, asked.dense)
                deal.decked.update(range(code.blocks))
            # Only what somebody lacks is dealt.
            for block, held in enumerate(outlet.ledger(index).held):
                if not (held or block in deal.decked):
                    deal.decked.add(block)
                    deal.deck.append(Run(block, code.block_size, 0))
            deal.beyond = max(deal.beyond, outlet.link.done.count(WANTED, index + 1) * code.k)
        debts[index] = deal.join(outlet, asked.name)

    def _update(self, outlet: Outlet) -> None:
        """End the debts that are paid, and begin those that a link's window implies."""
        debts, clock = self._debts[outlet], self._clocks.get(outlet)
        while True:
            for index in clock.entered(self._now()) if clock else ():
                assert clock is not None
                relayed = self._deals.segments.get(index, {}).get(ANYBODY)
                stored = self._holdings.is_complete(index) and not (relayed and relayed.first_hand)
                self._begin(outlet, clock.assume(index, self._world.peer_id, stored))
            paid = [index for index, debt in debts.items() if self._is_paid(outlet, index, debt)]
            for index in paid:
                self._settle(outlet, index)
            if not (paid and outlet.link.mute):
                break
        if (first := next(iter(self._deferred), None)) and not self._must_wait(first):
            self._world.wake(self._deferred)
            self._deferred.clear()

    def _may_end(self, index: int, debt: Debt) -> bool:
        return not debt.quota if debt.deal is None else self._deals.of(index, debt.deal).ended

    def _is_paid(self, outlet: Outlet, index: int, debt: Debt) -> bool:
        if self._holdings.is_gone(index):
            return True
        if debt.deal is None:
            return not (debt.runs or debt.quota)
        return self._deals.of(index, debt.deal).is_paid(outlet, index)

    def _settle(self, outlet: Outlet, index: int) -> None:
        link, debt = outlet.link, self._detach(outlet, index)
        if link.exact:
            self._world.driver.send(link, messages.Paid(segment=index))
        elif link.mute:
            self._leave(outlet, index)
            outlet.mark(index, True)
        elif outlet.terms.sole and debt.deal is not None and self._holdings.is_complete(index):
            self._debts[outlet][index] = counting.copy(outlet.ledger(index))

    def _detach(self, outlet: Outlet, index: int) -> Debt:
        debt = self._debts[outlet].pop(index)
        self._recoding.debts.get(index, {}).pop(outlet, None)
        if debt.deal is not None:
            del self._deals.of(index, debt.deal).debts[outlet]
        return debt

    def _leave(self, outlet: Outlet, index: int) -> None:
        self._debts[outlet].pop(index, None)
        self._recoding.debts.get(index, {}).pop(outlet, None)
        for deal in self._deals.segments.get(index, {}).values():
            deal.debts.pop(outlet, None)
            deal.members.discard(outlet)

    def forget(self, outlet: Outlet) -> None:
        for index in {*self._deals.segments, *self._debts[outlet]}:
            self._leave(outlet, index)
        del self._debts[outlet]
        self._clocks.pop(outlet, None)
        self._deferred.pop(outlet, None)
        self._dealer.forget(outlet)

    # What we gain.

    def joined(self, index: int, name: bytes, foreign: bool) -> None:
        changed = self._deals.join(index, name, foreign)
        self._wake(changed if foreign else ())

    def deal_ended(self, index: int, name: bytes | None) -> None:
        self._wake(self._deals.end(index, name))

    def gained(self, segment: Segment, burst: Burst, dealt: bool) -> None:
        index, block = segment.index, burst.class_index
        self._gained_at = self._now()
        self._reporter.moved += burst.count
        for run in first_hand_runs(burst, self._code, self._most_mixes) if dealt else ():
            self._wake(self._deals.add(index, run, block == self._code.whole))
        if block < self._code.blocks:
            self._recoding.gained(index, block, burst.count * dealt, self._gained_at)
            self._release(segment, (block,))

    def verified(self, segment: Segment, blocks: list[int]) -> None:
        self._release(segment, blocks)
        if not segment.missing:
            self.deal_ended(segment.index, None)

    def retract(self, index: int) -> None:
        for deal in self._deals.segments.get(index, {}).values():
            deal.retract()

    def _release(self, segment: Segment, blocks: Iterable[int]) -> None:
        if debts := self._recoding.debts.get(segment.index):
            for block in blocks:
                self._world.wake(self._recoding.release(segment, block, debts))

    def _wake(self, deals: Iterable[Deal]) -> None:
        for deal in deals:
            self._world.wake(deal.debts)

    def tick(self) -> None:
        opened, stored = self._holdings.open, self._holdings.stored
        measured = [each for each in self._debts if each.rate and not each.link.complete]
        rates = [each.rate for each in least_limited(measured)]
        for index, block in self._recoding.ripe(self._now(), opened):
            self._release(opened[index], (block,))
        self._deals.prune(opened)
        for index in sorted(set().union(*self._debts.values())):
            self._holdings.find(index, urgent=False)  # reads ahead
        busy = self._askers() > 0
        self._dealer.usual_rate = usual_rate(rates)
        for link, pace in self._reporter.due(
            self._world.outlets, rates, self._deals.backlogs, busy
        ):
            self._world.driver.send(link, pace)
        # These may have been waiting for a relay to catch up, or for room on the shelf.
        self._world.wake(
            outlet
            for outlet, debts in self._debts.items()
            if any(debt.runs or stored[index] for index, debt in debts.items())
        )
