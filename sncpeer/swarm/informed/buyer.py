"""The receiving half: keep every link supplied with orders, within the window."""

import math
from collections.abc import Callable, Iterator
from random import Random

from sncpeer import gf, limits
from sncpeer.coding.buffer import mix_rows
from sncpeer.coding.burst import unit_rows
from sncpeer.protocol.frames import Data, max_burst
from sncpeer.swarm import bits
from sncpeer.swarm.driver import Alarm, Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.informed.choice import NOTHING, Position, Told, new_packets, next_order, sample
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import Order, Packets, State
from sncpeer.swarm.informed.supplier import Supplier
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.window import Window

# An order moves on to its next state after so many times what an idle link would have taken.
_PATIENCE = {State.OPEN: 2, State.CANCELLED: 4}
_SLOW = 4  # times the latency of the usual link
_REST = 8  # times its latency, for which a link that is slow even with single packets is left alone
_OFFER_TRIPS = 6  # twice the round trips from asking for an offer to passing it on


class Buyer:
    def __init__(
        self,
        holdings: Holdings,
        window: Window,
        neighbours: list[InformedNeighbour],
        supplier: Supplier,
        membership: Membership,
        driver: Driver,
        random: Random,
        act: Callable[[], None],
    ) -> None:
        self._holdings = holdings
        self._window = window
        self._neighbours = neighbours
        self._membership = membership
        self._say = supplier.say
        self._driver = driver
        self._random = random
        self._act = act
        self._alarm = Alarm(driver, self._wake)
        self._size = holdings.code.block_size
        self._most_mixes = max_burst(holdings.layout, 0)
        self._no_packets = gf.Basis(self._size)
        self._unbegun = holdings.wanted
        self._was_full = False
        self._pause = self._last_pause = 0  # blocks to finish before we ask for offers again
        self.begun: dict[int, Position] = {}
        self.imports = -1  # a bit for each block that may be ordered from another zone
        self.unpassed: dict[int, int] = {}  # packets dealt to us and not yet passed on, by block
        self.stale: dict[InformedNeighbour, None] = {}  # links that may have something to order

    def look_again(self) -> None:
        self.stale = dict.fromkeys(self._neighbours)

    def _wake(self) -> None:
        self.look_again()
        self._act()

    # Placing orders.

    def act(self) -> None:
        if self._was_full and self._has_room():
            self._was_full = False
            self.look_again()
        while self.stale:
            neighbour = next(iter(self.stale))
            del self.stale[neighbour]
            if neighbour.subscribed and self._holdings.wanted and not neighbour.suspect:
                if neighbour.link.holder:
                    self._ask_for_offers(neighbour)
                if not (neighbour.deals or neighbour.offers_asked):
                    self._order_from(neighbour)

    def _has_room(self) -> bool:
        return len(self.begun) + len(self._holdings.pinned) < self._window.blocks

    def _expects_packets(self) -> bool:
        return any(each.orders or each.deals for each in self._neighbours)

    def _new_blocks(self) -> int:
        if not self._has_room():
            self._was_full = True
            return 0
        if (limit := self._window.limit) < self._holdings.layout.blocks:
            self._was_full = True
            return self._unbegun & bits.span(0, limit)
        return self._unbegun

    def _order_from(self, neighbour: InformedNeighbour) -> None:
        stock, pace = neighbour.stock, neighbour.pace
        if self._driver.now() < pace.rests_until and self._expects_packets():
            return
        while len(neighbour.orders) < pace.depth:
            others = [e.stock for e in self._neighbours if e is not neighbour and e.link.near]
            begun, new = self.begun, self._new_blocks()
            if not neighbour.link.near:
                begun, new = self._importable(neighbour, new)
            packets = next_order(stock, others, begun, new, pace.frame, self._random)
            if packets is None:
                if not neighbour.orders and not new & stock.held and not (new and self._unbegun):
                    self._take_over(neighbour)
                return
            self._place(neighbour, packets, dealt=False)

    def _importable(self, far: InformedNeighbour, new: int) -> tuple[dict[int, Position], int]:
        """Of the blocks that are ours to import, those that nobody in our zone is ahead with."""
        near = [each.stock for each in self._neighbours if each.link.near and not each.suspect]
        begun = {
            block: position
            for block, position in self.begun.items()
            if self.imports >> block & 1
            and not any(new_packets(e[block], position, self._size) for e in near)
        }
        for each in near:
            new &= ~each.held
            for block in each.partial:
                new &= ~(1 << block)
        return begun, new & self.imports

    def _place(self, neighbour: InformedNeighbour, packets: Packets, dealt: bool) -> None:
        if packets.first is None:
            packets = packets._replace(amount=min(packets.amount, self._most_mixes))
        block, now = packets.block, self._driver.now()
        expected = self._expected(neighbour.stock[block], packets)
        # It waits behind any frame that we are sending there, which is not the neighbour's fault.
        heard_at = math.inf if neighbour.sending else now
        order = Order(packets, expected, now, heard_at, neighbour.pace.delivered, dealt, now)
        neighbour.orders.append(order)
        if (position := self.begun.get(block)) is None:
            position = self.begun[block] = Position(self._no_packets)
            self._unbegun &= ~(1 << block)
        _count(position, order)
        self._say(neighbour, "orders", packets)

    def _expected(self, told: Told, packets: Packets) -> bytes:
        size, amount = self._size, packets.amount
        if packets.first is not None:
            return unit_rows(size, packets.first, amount)
        if told.rank == size:
            return self._random.randbytes(amount * size)
        if told.sample or not told.members:
            return told.sample[: amount * size]
        return mix_rows(self._random.randbytes(amount * told.rank), sample(told, size), size)

    # A holder's offers.

    def _ask_for_offers(self, holder: InformedNeighbour) -> None:
        """For as much as we can pass on: one frame while the last is on its way out."""
        limit = self._window.limit
        if limit <= holder.refused_at or self._pause or (not self._new_blocks() and not self.begun):
            return
        if not self._membership.has_company():
            return
        run = holder.pace.frame
        waiting = holder.offers_asked * run + sum(self.unpassed.values())
        waiting += sum(order.packets.amount for order in holder.orders if order.dealt)
        # Toward the end it must be little, as all will wait for the last relay to pass its last on.
        share = self._holdings.wanted.bit_count() * self._size / len(self._neighbours)
        travelling = _OFFER_TRIPS * holder.pace.in_flight
        allowed = max(run, travelling - 4 * run, min(travelling + 2 * run, share / 4))
        holders = sorted(each.link.peer_id for each in self._neighbours if each.link.holder)
        place = holders.index(holder.link.peer_id) + 1
        while waiting + run <= allowed and self._has_room():
            if len(holder.orders) + holder.offers_asked >= limits.MAX_ORDERS // 2:
                break
            self._say(holder, "offer_requests", (run, limit, place, len(holders)))
            holder.offers_asked += 1
            waiting += run

    def offered(self, holder: InformedNeighbour, offer: Packets) -> None:
        """Order all of it that we still lack."""
        holder.offers_asked -= 1
        holder.refused_at = 0 if offer.amount else self._window.limit
        block = offer.block
        if block not in self.begun and not self._new_blocks() >> block & 1:
            return
        members = offer.members & bits.span(0, self._size)
        if block in self.begun and not self.begun[block].is_uncoded:
            members &= bits.span(bits.lowest(members or 1), self._size - self.begun[block].rank)
        while len(holder.orders) < limits.MAX_ORDERS and (
            left := members & ~(self.begun[block].members if block in self.begun else 0)
        ):
            first = bits.lowest(left)
            amount = min(bits.run_length(left, first), self._window.frame)
            self._place(holder, Packets(block, amount, first), dealt=True)

    def passed_on(self, block: int, amount: int) -> None:
        if (left := self.unpassed.pop(block, None)) is not None:
            if left > amount:
                self.unpassed[block] = left - amount
            else:
                self._last_pause //= 2
            self._look_at_holders()

    def overtaken(self, block: int) -> None:
        """The block has spread without the packets that were dealt to us, so we were of no help."""
        if self.unpassed.pop(block, None) is not None:
            self._pause, self._last_pause = self._last_pause, 2 * self._last_pause + 1
            self._look_at_holders()

    def _look_at_holders(self) -> None:
        self.stale.update((each, None) for each in self._neighbours if each.link.holder)

    def drained(self, neighbour: InformedNeighbour) -> None:
        for order in neighbour.orders:
            order.heard_at = min(order.heard_at, self._driver.now())

    # Orders end.

    def find(self, neighbour: InformedNeighbour, data: Data) -> Order | None:
        burst = data.burst
        block = data.segment * self._holdings.code.blocks + burst.class_index
        packets = block, burst.count, burst.first if burst.coefficients is None else None
        if burst.class_index >= self._holdings.code.blocks:
            return None
        return next((order for order in neighbour.orders if order.packets == packets), None)

    def answered(self, neighbour: InformedNeighbour, order: Order, dry: bool, gained: int) -> None:
        block, stock = order.packets.block, neighbour.stock
        neighbour.orders.remove(order)
        neighbour.pace.answered(
            order, dry, self._longest_frame(neighbour, order), self._driver.now()
        )
        if order.dealt:
            self.unpassed[block] = self.unpassed.get(block, 0) + gained
        if gained < order.packets.amount and block in self.begun:
            # By chance, or its word was false. Short of full rank it must give that again.
            if stock[block] is not stock.whole:
                stock.tell(block, NOTHING)
            self.look_again()
        self.recount(block)
        self.stale[neighbour] = None
        if not self._expects_packets():
            self.stale.update((each, None) for each in self._neighbours if each.pace.rests_until)

    def _longest_frame(self, neighbour: InformedNeighbour, order: Order) -> int:
        """A link that is much slower than most gets shorter orders, until it keeps step."""
        latencies = sorted(each.pace.latency for each in self._neighbours if each.pace.rate)
        usual = latencies[(len(latencies) - 1) // 2] if latencies else math.inf
        now = self._driver.now()
        if not order.dealt and now - order.heard_at > _SLOW * usual:
            if neighbour.pace.frame == 1:  # its own orders wait behind what it sends us
                neighbour.pace.rests_until = now + _REST * (now - order.heard_at)
            return max(1, neighbour.pace.frame // 2)
        return self._window.frame

    def declined(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        alike = [order for order in neighbour.orders if order.packets == packets]
        if alike:
            neighbour.orders.remove(max(alike, key=lambda order: order.state.value))
            self.recount(packets.block)
            # The others get the first look.
            self.stale = dict.fromkeys(sorted(self._neighbours, key=lambda e: e is neighbour))

    def recount(self, block: int) -> None:
        """Our packets or our orders of the block have changed."""
        holdings = self._holdings
        if holdings.verified[block]:
            if self.begun.pop(block, None) and self._pause:
                self._pause -= 1
                self._look_at_holders()
            self._unbegun &= ~(1 << block)
            return
        position = self._position(block)
        if position.rank:
            if block not in self.begun:
                self._unbegun &= ~(1 << block)
            self.begun[block] = position
        elif self.begun.pop(block, None):
            self._unbegun |= 1 << block

    def _position(self, block: int, without: Order | None = None) -> Position:
        index, class_index = divmod(block, self._holdings.code.blocks)
        segment = self._holdings.open.get(index)
        if segment and (received := segment.classes.get(class_index)):
            position = Position(received.basis, received.rank, received.members)
        else:
            position = Position(self._no_packets)
        for neighbour in self._neighbours:
            for order in neighbour.orders:
                counts = order.state is not State.ABANDONED and order is not without
                if counts and order.packets.block == block:
                    _count(position, order)
        return position

    def _counted(self) -> Iterator[tuple[InformedNeighbour, Order]]:
        for neighbour in self._neighbours:
            for order in neighbour.orders:
                if order.state is not State.ABANDONED:
                    yield neighbour, order

    # Nobody waits for the slowest.

    def _take_over(self, idle: InformedNeighbour) -> None:
        """There is nothing left to begin. Take back the late orders that this link could answer."""
        now, due_at = self._driver.now(), math.inf
        for neighbour, order in list(self._counted()):
            block, amount, _ = order.packets
            if block not in self.begun:
                continue
            if not idle.link.near and (neighbour.link.near or not self.imports >> block & 1):
                continue
            told, size = idle.stock[block], self._size
            if not told.rank or new_packets(told, self._position(block, order), size) < amount:
                continue
            usual = min(idle.pace.latency, idle.pace.round_trip) * amount
            if (at := order.since + _PATIENCE[order.state] * usual) > now:
                due_at = min(due_at, at)
            else:
                self.hurry(neighbour, order)
                self.stale[idle] = None
        if due_at < self._alarm.time:
            self._alarm.set(due_at)

    def hurry(self, neighbour: InformedNeighbour, order: Order) -> None:
        """Move an order on to its next state."""
        order.since = self._driver.now()
        if order.state is State.OPEN:
            order.state = State.CANCELLED
            self._say(neighbour, "cancelled", order.packets)
        else:
            order.state = State.ABANDONED
            neighbour.pace.frame = 1
            self.recount(order.packets.block)
            self.look_again()


def _count(position: Position, order: Order) -> None:
    position.rank += order.packets.amount
    position.members |= order.packets.members
    position.expected += order.expected
