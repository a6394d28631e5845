"""All that a receiver asks for. It names a segment and a number, never a packet or a class.

For each segment, in turn:

1. If it is new to the crowd, join its deal. Where all are linked to all, that brings every packet.
2. Ask for whatever is still missing by number, of neighbours that have it. In a crowd too large for
   a full mesh, ask those that are still receiving it, which recode as they go.
3. When a link holds the segment up, stop it. It hands back the rest, and step 2 repeats.
"""

import math
from collections.abc import Sequence
from random import Random

from sncpeer import limits
from sncpeer.protocol.messages import Ask, Join, Stop
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.link import PATIENCE_SECONDS, SKIPPED, Link, paces
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.receiving.laggards import laggards
from sncpeer.swarm.receiving.orders import Book, Order, Orders
from sncpeer.swarm.receiving.reception import Reception
from sncpeer.swarm.receiving.sources import Sources, nearest, split
from sncpeer.swarm.sending.outlet import FRAME_SECONDS
from sncpeer.swarm.sending.schedule import Schedule

_TURNS = 3  # deals of one segment, after which what is missing is asked for by number
_COPY_SECONDS = 2.0  # a link that can send a whole segment in this time is left to it alone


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
        self._barren: set[Link] = set()  # whose last order brought much, and nothing new
        self.book = Book()
        self.sources = Sources(links, membership)

    def begin(self, reception: Reception, *, restarted: bool = False) -> None:
        index = reception.segment.index
        orders = self.book.setdefault(index, Orders(index, reception, self._driver.now()))
        orders.restarted, orders.draws = restarted, range(0)
        orders.trust.clear()

    def end(self, index: int) -> None:
        for orders in self.book.values() if self.book[index].deal else ():
            if orders.index == index:
                break
            orders.overtaken_at = min(orders.overtaken_at, self._driver.now())
        del self.book[index]

    def abandon(self, index: int) -> None:
        orders = self.book.pop(index)
        for link in orders.open:
            self._stop(orders, link)

    def paid(self, link: Link, index: int) -> None:
        orders = self.book.get(index)
        if orders and (order := orders.open.pop(link, None)):
            if order.received:
                self.sources.proven.add(link)
            elif order.packets and not order.stopped:
                orders.empty_at[link] = self._driver.now()
            if order.guess:
                orders.trust[link] = 2 * order.gained if order.gained == order.received else 0
            elif order.gained:
                self._barren.discard(link)
            elif order.received >= orders.reception.segment.code.block_size:
                self._barren.add(link)
            self.review(orders)

    def forget(self, link: Link) -> None:
        self.sources.forget(link)
        self._barren.discard(link)
        self.book.flows.pop(link, None)
        for orders in self.book.values():
            orders.lost |= orders.open.pop(link, None) is not None
            orders.trust.clear()

    def review_all(self) -> None:
        for orders in self.book.values():
            self.review(orders)

    def review(self, orders: Orders) -> None:
        reception, now = orders.reception, self._driver.now()
        if reception.failed or reception.loading:
            return
        if now < orders.dealt_at and self._is_routine(orders, now):
            return
        links = [e for e in self._links if e.subscribed and e.done[orders.index] != SKIPPED]
        if any(link.suspect for link in links):
            orders.lost = True
            links = [link for link in links if not link.suspect] or links
        # A crowd that grows large ends the deals that it has begun in earnest as it began them.
        fresh = not orders.counted and reception.gained <= reception.segment.code.block_size
        recode = self._membership.crowded and fresh and not self.sources.is_spread(orders.index)
        self._follow_deal(orders, links, recode, now)
        idle = [e for e in links if e.exact and e.has(orders.index) and self.book.is_idle(e)]
        idle = [link for link in idle if not self._is_scarce(link, orders)]
        for link in laggards(orders, self.book, idle, self.sources, now):
            self._stop(orders, link)
        if recode and (relays := nearest([e for e in links if e.exact and not e.holder])):
            self._ask_crowd(orders, relays, now)
        elif orders.unasked > 0 and not self._expects_more(orders, links):
            self._ask(orders, [link for link in links if link.exact], now)

    def _is_routine(self, orders: Orders, now: float) -> bool:
        """Most of the time a deal is under way, and nothing has changed that calls for a look."""
        dealer = self._membership.links.get(orders.dealer or b"")
        calm = len(orders.joined) == len(self._links) and not (
            orders.lost or self._membership.crowded
        )
        if dealer and calm and orders.deals(dealer) and now < orders.look_at:
            return True
        orders.look_at = now + 2 * PATIENCE_SECONDS
        return False

    # Step 1.

    def _follow_deal(self, orders: Orders, links: list[Link], recode: bool, now: float) -> None:
        index, reception = orders.index, orders.reception
        # If a dealer or a relay fails, all of the crowd lack the same, and that can be dealt too.
        over = orders.lost and now > orders.dealt_at
        again = over and reception.lacking > reception.segment.code.block_size / 2
        turn = orders.deal.turn + 1 if orders.deal else 0
        due = again and turn < _TURNS if turn else not orders.restarted
        free = due and not (orders.counted or orders.open)
        if free and (dealer := self.sources.choose_dealer(index, turn, now)):
            self._enter(orders, dealer, turn)
        if (deal := orders.deal) is None:
            return
        for link in () if orders.counted else [e for e in links if e not in orders.joined]:
            orders.joined.add(link)
            link.deals |= link.peer_id == deal.dealer
            relays = not (link.brought(index) or recode)
            relays &= link.near or not self._is_near(deal.dealer)
            if link.exact and (relays or link.peer_id == deal.dealer):
                orders.open[link] = Order(now, None)
                self._driver.send(link, deal)
        if now < orders.dealt_at and not self._is_dealt_to(orders, links):
            orders.dealt_at = now
            self._schedule.deal_ended(index, deal.name)

    def _enter(self, orders: Orders, dealer: bytes, turn: int) -> None:
        count = orders.reception.lacking if orders.suppliers else 0
        orders.deal = self.sources.joined = Join(
            segment=orders.index, dealer=dealer, turn=turn, packets=count, dense=_dense(count)
        )
        orders.joined, orders.lost = set(), False
        orders.dealt_at = orders.overtaken_at = math.inf
        self._schedule.joined(orders.index, orders.deal.name, foreign=not self._is_near(dealer))

    def _is_near(self, peer_id: bytes) -> bool:
        return any(link.near and link.peer_id == peer_id for link in self._links)

    def _is_dealt_to(self, orders: Orders, links: list[Link]) -> bool:
        """Whether packets may still come that we are to pass on."""
        return any(
            orders.deals(link) if link.exact else not self.sources.is_spread(orders.index)
            for link in links
            if link.peer_id == orders.dealer or (link.exact and not link.near)
        )

    def _expects_more(self, orders: Orders, links: list[Link]) -> bool:
        """Of a deal. A dealer that goes by the clock never says when it has done."""
        return any(map(orders.deals, orders.open)) or self._is_dealt_to(orders, links)

    # Step 2.

    def _ask(self, orders: Orders, links: list[Link], now: float) -> None:
        """Dealers and other zones are scarce, so a neighbour that has the segment goes first."""
        index, settled = orders.index, self._membership.is_settled(now)
        links = [e for e in links if now - orders.empty_at.get(e, -math.inf) > PATIENCE_SECONDS]
        havers = [link for link in links if link.has(index)]
        havers = [link for link in havers if link not in self._barren] or havers
        cheap = [link for link in havers if not self._is_scarce(link, orders)]
        first = index >= self.sources.front and index == next(iter(self.book))
        if cheap and (settled or self.sources.is_spread(index) or (first and not orders.deal)):
            self._ask_havers(orders, cheap)
        # Behind a thin uplink, a holder's first word may take seconds. Guesses would be wasted.
        elif settled and all(link.subscribed for link in self._links if link.holder):
            stalled = now - self.book.gained_at > limits.STALL_SECONDS
            hoping = self._membership.crowded and len(havers) < len(links)
            if self.sources.leads(index) and (not hoping or 0 in orders.trust.values()):
                self._ask_havers(orders, nearest(havers))
            if hoping or stalled or not havers:
                others = [link for link in links if link not in havers]
                self._guess(orders, [e for e in others if e.near or not havers], now)
            if stalled and not orders.open:
                self._ask_havers(orders, nearest(havers))

    def _is_scarce(self, link: Link, orders: Orders) -> bool:
        """A large crowd would swamp even a dealer that has nothing else to do."""
        swamped = self._membership.crowded and link.peer_id == orders.dealer
        busy = self.book.is_dealing(link) or self.sources.feeds_crowd(link, self._driver.now())
        return swamped or busy or not link.near

    def _ask_havers(self, orders: Orders, havers: list[Link]) -> None:
        if all(link in orders.open for link in havers):
            return
        if not self._membership.crowded:
            self._schedule.deal_ended(orders.index, None)
        orders.counted = True
        self._random.shuffle(havers)
        if not (orders.open or orders.restarted or orders.suppliers):
            orders.draws = range(orders.unasked)
        if orders.draws:
            self._ask_evenly(orders, havers)
        else:
            self._ask_overlap(orders, [link for link in havers if link not in orders.open])

    def _ask_evenly(self, orders: Orders, links: list[Link]) -> None:
        """What is handed back must be coded, so a link gets half of its share, and comes again."""
        whole = not orders.draws.start and len(self.book) > 1
        seconds = _COPY_SECONDS if whole else PATIENCE_SECONDS
        shares = self._split(orders, min(len(orders.draws), orders.unasked), links, seconds)
        for link, share in shares.items():
            if link not in orders.open:
                least = max(orders.reception.segment.code.blocks, link.rate * FRAME_SECONDS)
                count = share if len(shares) == 1 or share <= least else share - share // 2
                self._order(orders, link, count, start=orders.draws.start, even=True)
                orders.draws = orders.draws[count:]

    def _ask_overlap(self, orders: Orders, links: list[Link]) -> None:
        count = orders.unasked
        shares = self._split(orders, count, links, PATIENCE_SECONDS)
        sole = orders.suppliers == shares.keys() and len(shares) == 1
        even = sole and not (orders.open or orders.restarted)
        dense, start, asked = 0 if even else _dense(count), 0, 0
        for link, share in shares.items():
            mixes = dense * (asked + share) // count - dense * asked // count
            self._order(orders, link, share, start=start, even=even, dense=mixes)
            start, asked = start + share - mixes, asked + share

    def _split(
        self, orders: Orders, count: int, links: list[Link], seconds: float
    ) -> dict[Link, int]:
        rates = [
            min(rate, orders.slow.get(e, rate)) for e, rate in zip(links, paces(links), strict=True)
        ]
        orders.slow = {}
        shares = split(count, rates, list(map(self.book.owed, links)), seconds)
        return {link: share for link, share in zip(links, shares, strict=True) if share}

    def _ask_crowd(self, orders: Orders, relays: list[Link], now: float) -> None:
        """Give each relay a quota of every block, in proportion to its pace."""
        reception = orders.reception
        if waiting := [link for link in relays if link in orders.open]:
            for link in waiting:
                self._stop(orders, link)
            return
        # The later that a quota is set, the more is known of the relays' paces.
        ahead = sum(each.reception.lacking for each in self.book.values() if each.counted)
        if ahead > reception.segment.code.k / 2 or not self._membership.is_settled(now):
            return
        orders.counted, rates = True, paces(relays)
        count, start, passed = reception.lacking + reception.gained, 0, 0.0
        for link, rate in zip(relays, rates, strict=True):
            passed += rate
            if share := round(count * passed / sum(rates)) - start:
                self._order(orders, link, share, start=start, even=True)
                start += share

    def _guess(self, orders: Orders, links: list[Link], now: float) -> None:
        """Those that lack the segment may have what we lack. Ask for more while that holds."""
        free = [link for link in links if link not in orders.open]
        self._random.shuffle(free)
        hopeful = [link for link in free if orders.trust.get(link, 1)]
        # While the swarm is alive, one that had nothing may have something by now.
        alive = now - self.book.gained_at < limits.STALL_SECONDS
        if not hopeful and alive and now - orders.guessed_at > 2 * PATIENCE_SECONDS:
            hopeful = free[:1]
        for place, link in enumerate(hopeful):
            share = -(-orders.unasked // (len(hopeful) - place))
            if (count := min(share, orders.trust.get(link) or 1)) > 0:
                self._order(orders, link, count, dense=count)
                orders.open[link].guess, orders.guessed_at = True, now

    def _order(
        self,
        orders: Orders,
        link: Link,
        count: int,
        start: int = 0,
        even: bool = False,
        dense: int = 0,
    ) -> None:
        orders.open[link] = Order(self._driver.now(), count)
        ask = Ask(segment=orders.index, packets=count, start=start, even=even, dense=dense)
        self._driver.send(link, ask)

    # Step 3.

    def _stop(self, orders: Orders, link: Link) -> None:
        if not orders.open[link].stopped:
            orders.open[link].stopped = True
            orders.lost |= link.peer_id == orders.dealer
            self._driver.send(link, Stop(segment=orders.index))


def _dense(count: int) -> int:
    """How many of so many packets should mix the whole segment, and not one bridge.

    A bridge lacks its part of them, give or take half the root, and must not be sent more.
    """
    return min(count, math.ceil(3 * math.sqrt(count)))
