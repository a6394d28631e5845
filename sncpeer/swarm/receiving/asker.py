"""All that a receiver asks for. It names a segment and a number, never a packet or a class.

For each segment, in turn:

1. If it is new to the crowd, join its deal. Where all are linked to all, that brings every packet.
2. Ask for whatever is still missing by number, of neighbours that have it. In a crowd too large for
   a full mesh, ask those that are still receiving it, which recode as they go.
3. When a link holds the segment up, stop it. It hands back what it has not sent, and step 2 repeats.

A wrong guess about when to stop costs a round trip, and no bytes.
"""

import math
from collections import Counter
from collections.abc import Sequence
from random import Random
from statistics import fmean

from sncpeer import limits
from sncpeer.protocol.messages import Ask, Join, Stop
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.receiving.orders import PATIENCE_SECONDS, Order, Orders, split
from sncpeer.swarm.receiving.reception import Reception
from sncpeer.swarm.sending.schedule import Schedule

# Each bridge holds its part of n missing packets, give or take sqrt(n) / 2. Leaving this many times
# sqrt(n) to mixes of the whole segment keeps a bridge from being sent more than it lacks.
_DENSE = 3


class Asker:
    def __init__(
        self,
        links: Sequence[Link],
        membership: Membership,
        schedule: Schedule,
        driver: Driver,
        random: Random,
    ) -> None:
        self._links = links
        self._membership = membership
        self._schedule = schedule
        self._driver = driver
        self._random = random
        self.segments: dict[int, Orders] = {}
        self.front = 0  # where a holder said that the crowd is
        self._named: dict[Link, dict[int, bytes]] = {}  # the deals that neighbours have joined

    def begin(self, reception: Reception) -> None:
        now = self._driver.now()
        self.segments[reception.segment.index] = Orders(reception, now, now)

    def again(self, reception: Reception) -> None:
        """Packets were thrown away, so what links know of our holdings no longer tells all."""
        if reception.segment.index not in self.segments:
            self.begin(reception)
        orders = self.segments[reception.segment.index]
        orders.restarted = True
        orders.trust.clear()

    def end(self, index: int) -> None:
        if (ended := self.segments.get(index)) and ended.joined:
            for orders in self.segments.values():
                if orders is ended:
                    break
                orders.overtaken = True
        self.segments.pop(index, None)

    def overhear(self, link: Link, join: Join) -> None:
        named = self._named.setdefault(link, {})
        named[join.segment] = join.dealer
        if len(named) > limits.MAX_WINDOW:
            del named[next(iter(named))]

    def paid(self, link: Link, index: int) -> None:
        orders = self.segments.get(index)
        if orders and (order := orders.open.pop(link, None)):
            if link.peer_id == orders.dealer:
                orders.changed_at = self._driver.now()
            if order.packets is not None:
                orders.trust[link] = 2 * order.gained if order.gained == order.received else 0
            self.review(index)

    def forget(self, link: Link) -> None:
        self._named.pop(link, None)
        for orders in self.segments.values():
            orders.open.pop(link, None)
            orders.trust.clear()

    def review_all(self) -> None:
        for index in self.segments:
            self.review(index)

    def review(self, index: int) -> None:
        orders = self.segments[index]
        reception = orders.reception
        if reception.failed or reception.loading:
            return
        links = [link for link in self._links if link.subscribed]
        if not (orders.joined or orders.drawn or orders.restarted) and orders.dealer is None:
            orders.dealer = self._choose_dealer(index, links)
        crowded = self._membership.crowded and not self._is_well_begun(orders)
        if orders.dealer is not None and not orders.drawn:
            self._join(index, orders, links, crowded)
        if not self._expects_deal(orders, links) and (orders.joined or orders.drawn):
            self._schedule.deal_ended(index)
        self._stop_laggards(index, orders, links)
        if crowded and not orders.drawn and not self._havers(index, links):
            self._ask_crowd(index, orders, links)
        elif not (orders.dealing or self._awaits_clock(orders, links)) and orders.unasked > 0:
            self._ask(index, orders, [e for e in links if e.exact and e not in orders.open])

    # Step 1.

    def _choose_dealer(self, index: int, links: list[Link]) -> bytes | None:
        """All of a crowd should choose alike. If they do not, it only splits in two."""
        now, membership = self._driver.now(), self._membership
        if self._havers(index, links) or (index < self.front and not membership.is_settled(now)):
            return None
        named = Counter(deals[index] for deals in self._named.values() if index in deals)
        holders = _nearest([link for link in links if link.holder])
        if named and not (holders and holders[0].near and len(holders) == 1):
            return min(named, key=lambda dealer: (-named[dealer], dealer))
        # Where holders outnumber the crowd, their uplinks count for more than its own.
        crowd = max(len(links), membership.book.count(membership.zone, now)) - len(holders) + 1
        if not holders or len(holders) > crowd:
            return None
        fastest = max(link.rate for link in holders)
        able = sorted(link.peer_id for link in holders if not 0 < link.rate < fastest / 2)
        return able[index % len(able)]

    def _join(self, index: int, orders: Orders, links: list[Link], crowded: bool) -> None:
        assert orders.dealer is not None
        near = any(link.near and link.peer_id == orders.dealer for link in links)
        self._schedule.joined(index, orders.dealer, near)
        for link in links:
            relays = not (link.holder or crowded) and (link.near or not near)
            if link not in orders.joined and (relays or link.peer_id == orders.dealer):
                orders.joined.add(link)
                if link.exact:
                    orders.open[link] = Order(self._driver.now(), None)
                    self._driver.send(link, Join(segment=index, dealer=orders.dealer))

    def _expects_deal(self, orders: Orders, links: list[Link]) -> bool:
        """Whether packets may still come that we are to pass on."""
        return self._awaits_clock(orders, links) or any(
            order.packets is None and (link.peer_id == orders.dealer or not link.near)
            for link, order in orders.open.items()
        )

    def _awaits_clock(self, orders: Orders, links: list[Link]) -> bool:
        """A dealer that goes by the clock does not say when it has done, and tops up unasked."""
        dealt = any(link.peer_id == orders.dealer and not link.exact for link in links)
        return dealt and not self._havers(orders.reception.segment.index, links)

    def _is_well_begun(self, orders: Orders) -> bool:
        code = orders.reception.segment.code
        return not orders.drawn and orders.reception.gained > code.block_size

    # Step 2.

    def _ask(self, index: int, orders: Orders, free: list[Link]) -> None:
        """Dealers and other zones are scarce, so a neighbour that has the segment goes first."""
        links, now = self._links, self._driver.now()
        havers = [link for link in links if link.exact and link.has(index)]
        cheap = [link for link in havers if link.near and not self._is_dealing(link)]
        settled = self._membership.is_settled(now)
        first = index >= self.front and index == next(iter(self.segments)) and not orders.joined
        if cheap and (settled or first or not all(link.holder for link in cheap)):
            self._ask_havers(index, orders, [link for link in cheap if link in free])
            return
        if not settled:
            return
        if (self._membership.crowded or not havers) and self._try_others(index, orders, free):
            return
        if havers and (self._leads(index) or now - orders.gained_at > limits.STALL_SECONDS):
            self._ask_havers(index, orders, [link for link in _nearest(havers) if link in free])

    def _ask_havers(self, index: int, orders: Orders, links: list[Link]) -> None:
        if not links:
            return
        self._random.shuffle(links)
        count = orders.unasked
        rates = [
            min(rate, orders.slow.get(e, rate))
            for e, rate in zip(links, self._rates(links), strict=True)
        ]
        shares = split(count, rates, [self._owed(link) for link in links])
        chosen = {link: share for link, share in zip(links, shares, strict=True) if share}
        even = not (orders.open or orders.restarted) and (
            not orders.suppliers or (len(chosen) == 1 and orders.suppliers == chosen.keys())
        )
        dense = min(count, math.ceil(_DENSE * math.sqrt(count)))
        start = asked = 0
        for link, share in chosen.items():
            mixes = 0 if even else dense * (asked + share) // count - dense * asked // count
            self._order(
                orders, link, Ask(segment=index, packets=share, start=start, even=even, dense=mixes)
            )
            start, asked = start + share - mixes, asked + share

    def _ask_crowd(self, index: int, orders: Orders, links: list[Link]) -> None:
        """Give each neighbour a quota of every block, in proportion to its pace."""
        for link, order in orders.open.items():
            if link.peer_id != orders.dealer:
                self._stop(index, link, order)
        earlier = [each for each in self.segments.values() if each is not orders and each.drawn]
        k = orders.reception.segment.code.k
        # The later that a quota is set, the more is known of the neighbours' pace.
        if sum(each.reception.lacking for each in earlier) > k / 2:
            return
        relays = _nearest([link for link in links if link.exact and not link.holder])
        if any(link in orders.open for link in relays) or not self._membership.is_settled(
            self._driver.now()
        ):
            return
        if not relays:
            if not orders.dealing and orders.unasked > 0:
                self._ask(index, orders, [link for link in links if link.exact])
            return
        rates, reception = self._rates(relays), orders.reception
        count, start, passed = reception.lacking + reception.gained, 0, 0.0
        for link, rate in zip(relays, rates, strict=True):
            passed += rate
            if share := round(count * passed / sum(rates)) - start:
                self._order(orders, link, Ask(segment=index, packets=share, start=start, even=True))
                start += share

    def _try_others(self, index: int, orders: Orders, free: list[Link]) -> bool:
        """Those that lack the segment may have what we lack. Ask for more while that holds."""
        hopeful = [e for e in free if not e.has(index) and orders.trust.get(e, 1)]
        self._random.shuffle(hopeful)
        for place, link in enumerate(hopeful):
            share = -(-orders.unasked // (len(hopeful) - place))
            if (count := min(share, orders.trust.get(link, 1))) > 0:
                self._order(orders, link, Ask(segment=index, packets=count, dense=count))
        return bool(hopeful or orders.open)

    def _order(self, orders: Orders, link: Link, ask: Ask) -> None:
        orders.open[link] = Order(self._driver.now(), ask.packets)
        orders.drawn += ask.packets
        self._driver.send(link, ask)

    def _leads(self, index: int) -> bool:
        """One of those that lack a segment fetches it from afar, and the rest get it from that one."""
        mates = [e.peer_id for e in self._links if e.near and e.exact and not e.has(index)]
        ranked = sorted([self._membership.peer_id, *mates])
        return ranked[index % len(ranked)] == self._membership.peer_id

    # Step 3.

    def _stop_laggards(self, index: int, orders: Orders, links: list[Link]) -> None:
        now = self._driver.now()
        running = {
            link: order
            for link, order in orders.open.items()
            if not order.stopped and now - order.since > PATIENCE_SECONDS
        }
        if not running:
            return
        idle = [e for e in links if e.exact and e.near and e.has(index) and not self._owes(e)]
        spare = sum(link.rate or math.inf for link in idle)
        gained_at = max(each.gained_at for each in self.segments.values())
        stalled = now - gained_at > limits.STALL_SECONDS and self._is_stuck(orders, idle)
        if orders.dealing and not orders.drawn:
            # All of the crowd would turn to the same links, whose rates are for a link among many.
            flow = sum(each.flow(now) for each in self.segments.values())
            slow = sum(link.rate for link in idle) > flow
            waited = now - orders.changed_at > PATIENCE_SECONDS
            late = slow and waited and orders.reception.lacking > PATIENCE_SECONDS * flow
            for link, order in running.items():
                # A neighbour that has not joined the deal by its end was dealt nothing.
                absent = not (
                    self._expects_deal(orders, links) or index in self._named.get(link, ())
                )
                if late or stalled or orders.overtaken or (absent and link.near):
                    self._stop(index, link, order)
            return

        def seconds_left(link: Link) -> float:
            order = running[link]
            return order.left * (now - order.since) / (order.received + 1)

        worst = max(running, key=seconds_left)
        if stalled:
            for link, order in running.items():
                self._stop(index, link, order)
        elif idle and seconds_left(worst) > PATIENCE_SECONDS + running[worst].left / spare:
            orders.slow[worst] = running[worst].left / seconds_left(worst)
            self._stop(index, worst, running[worst])

    def _is_stuck(self, orders: Orders, idle: list[Link]) -> bool:
        """A segment that has not begun, or whose dealer is still at it, is only waiting its turn."""
        dealer_at_work = any(link.holder for link in orders.open)
        return bool(idle) or (orders.reception.gained > 0 and not dealer_at_work)

    def _stop(self, index: int, link: Link, order: Order) -> None:
        if not order.stopped:
            order.stopped = True
            self._driver.send(link, Stop(segment=index))

    # What is known of links.

    def _havers(self, index: int, links: list[Link]) -> list[Link]:
        return [link for link in links if link.near and not link.holder and link.has(index)]

    def _owes(self, link: Link) -> bool:
        return any(link in orders.open for orders in self.segments.values())

    def _owed(self, link: Link) -> int:
        return sum(o.open[link].left for o in self.segments.values() if link in o.open)

    def _is_dealing(self, link: Link) -> bool:
        return any(
            o.dealer == link.peer_id and link in o.open and o.open[link].packets is None
            for o in self.segments.values()
        )

    def _rates(self, links: list[Link]) -> list[float]:
        usual = fmean([link.rate for link in links if link.rate] or [1])
        return [link.rate or usual for link in links]


def _nearest(links: list[Link]) -> list[Link]:
    return [link for link in links if link.near] or links
