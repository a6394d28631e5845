"""The receiving half: keep every link supplied with orders, and let none hold up the end."""

import math
from collections.abc import Callable
from statistics import median_low

from sncpeer import limits
from sncpeer.coding.burst import unit_rows
from sncpeer.errors import ProtocolError
from sncpeer.protocol.frames import Data, max_burst
from sncpeer.protocol.messages import Packets
from sncpeer.protocol.packing import fits, is_packed, is_wish, may_fit
from sncpeer.swarm.driver import Alarm
from sncpeer.swarm.holding.receiver import Receiver
from sncpeer.swarm.informed.choice import expected_rows, new_packets, next_order, packing_for
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import PATIENCE, Order, OrderState
from sncpeer.swarm.informed.positions import Positions
from sncpeer.swarm.informed.relay import Relay
from sncpeer.swarm.informed.suppliers import Suppliers
from sncpeer.swarm.informed.zones import ZoneImports
from sncpeer.swarm.schedule import Context, Part

_HELD_UP = 4  # divides the wait, if our messages are stuck behind an overdue frame


class Orderer(Part[InformedNeighbour]):
    def __init__(
        self,
        context: Context,
        neighbours: list[InformedNeighbour],
        receiver: Receiver,
        act: Callable[[], None],
    ) -> None:
        super().__init__(context, neighbours)
        self._act = act
        self._alarm = Alarm(self._driver, self._wake)
        self._most_mixes = max_burst(self._layout, 0)
        self._room = True, 0  # in the window, and its limit, at the last look
        self._stale: dict[InformedNeighbour, None] = {}  # links that may have something to order
        self.positions = Positions(context, neighbours)
        self.relay = Relay(context, neighbours, self.positions)
        self.zones = ZoneImports(context, neighbours)
        self._suppliers = Suppliers(context, neighbours, self.positions, receiver)

    def look_at(self, neighbour: InformedNeighbour) -> None:
        self._stale[neighbour] = None

    def look_at_holders(self) -> None:
        self._stale.update((each, None) for each in self.neighbours if each.link.holder)

    def look_again(self) -> None:
        self._stale = dict.fromkeys(self.neighbours)

    def _wake(self) -> None:
        self.look_again()
        self._act()

    # Placing orders.

    def act(self) -> None:
        if not self._holdings.wanted:
            self._stale.clear()
            return
        if (room := (self.positions.has_room, self._window.limit)) != self._room:
            self._room = room
            self.look_again()
        while self._stale:
            neighbour = next(iter(self._stale))
            del self._stale[neighbour]
            if neighbour.subscribed and not neighbour.suspect:
                if neighbour.link.holder and self._membership.has_company():
                    self.relay.ask(neighbour, self._driver.now())
                is_dealt = neighbour.offers_asked or any(each.dealt for each in neighbour.orders)
                if not (neighbour.deals or is_dealt):
                    self._order_from(neighbour)
        self._room = self.positions.has_room, room[1]

    def _order_from(self, neighbour: InformedNeighbour) -> None:
        ranks, speed = neighbour.ranks, neighbour.speed
        if self._driver.now() < speed.rests_until and self._expects_packets():
            return
        while sum(not order.promised for order in neighbour.orders) < speed.depth:
            others = [e.ranks for e in self.neighbours if e is not neighbour and e.link.near]
            begun, new = self.positions, self.positions.new_blocks()
            allowed = (begun, new) if neighbour.link.near else self.zones.importable(begun, new)
            choices = self._suppliers.suited(neighbour, *allowed)
            frame = speed.frame_for(self._window.least)
            amounts = range(min(frame, self._least()), frame + 1)
            if packets := next_order(ranks, others, *choices, amounts, self._random, begun.start):
                self.place(neighbour, packets, dealt=False)
                continue
            self._suppliers.leave_dead_ends(neighbour)
            if not (neighbour.orders or new):
                self._take_over(neighbour)
            return

    def _least(self) -> int:
        """As in Nagle's algorithm, only one order at a time may be shorter than is worth while."""
        least = self._window.least
        orders = (order for each in self.neighbours for order in each.orders)
        short = (e for e in orders if e.packets.amount < least and e.is_expected)
        return least if least > 1 and any(short) else 1

    def _expects_packets(self) -> bool:
        return any(e.orders or (e.link.holder and not e.speed.is_slow) for e in self.neighbours)

    def place(self, neighbour: InformedNeighbour, packets: Packets, dealt: bool) -> None:
        if packets.first is None and packets.amount > self._most_mixes:
            packets = packets._replace(amount=self._most_mixes)
        told, now = neighbour.ranks[packets.block], self._driver.now()
        expected = expected_rows(told, packets, self._size, self._random)
        # It waits behind any frame that we are sending there, which is not the neighbour's fault.
        heard_at = math.inf if neighbour.sending else now
        order = Order(packets, expected, now, heard_at, neighbour.speed.delivered, dealt, now)
        neighbour.orders.append(order)
        order.filled = not dealt and len(neighbour.orders) >= neighbour.speed.depth
        neighbour.say("orders", packets)
        self.positions.add(order)

    def promised(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        """Count on packets that it will send unasked, or cancel them if we cannot use them."""
        if len(neighbour.orders) >= limits.MAX_ORDERS or packets.first is None:
            raise ProtocolError("it has promised too much, or mixes")
        if packets.members >> self._size or not packets.amount:
            raise ProtocolError("it has promised packets that do not exist")
        now, ours = self._driver.now(), self.positions.get(packets.block)
        expected = unit_rows(self._size, packets.first, packets.amount)
        order = Order(packets, expected, now, now, 0, False, now, promised=True)
        neighbour.orders.append(order)
        has_room = ours or self.positions.new_blocks() >> packets.block & 1
        ours = ours or self.positions.start(packets.block)
        is_new = has_room and ours.is_uncoded and not ours.members & packets.members
        if is_new and may_fit(packets.packing, ours.packing) and not neighbour.suspect:
            self.positions.add(order)
        else:
            order.state = OrderState.REFUSED
            neighbour.say("cancelled", packets)

    def drained(self, neighbour: InformedNeighbour) -> None:
        for order in neighbour.orders:
            order.heard_at = min(order.heard_at, self._driver.now())

    # Orders end.

    def find(self, neighbour: InformedNeighbour, data: Data) -> Order | None:
        """The order that these packets answer."""
        burst, step = data.burst, self._code.blocks
        if burst.class_index >= step:
            return None
        first = burst.first if burst.coefficients is None else None
        packets = data.segment * step + burst.class_index, burst.count, first
        alike = [order for order in neighbour.orders if order.packets[:3] == packets]
        fitting = [order for order in alike if fits(data.packing, order.packets.packing)]
        return min(fitting, key=lambda order: is_wish(order.packets.packing), default=None)

    def answered(self, neighbour: InformedNeighbour, order: Order, dry: bool, gained: int) -> None:
        speed, was_slow, has_woken = neighbour.speed, neighbour.speed.is_slow, False
        if not order.promised:
            # Orders from another zone go first, so their latency says nothing of our own zone's.
            alike = [each for each in self.neighbours if each.link.near == neighbour.link.near]
            latencies = [e.speed.latency for e in alike if e.speed.rate and not e.deals]
            usual = median_low(latencies or [math.inf])
            speed.answered(order, dry, usual, self._window.frame, self._driver.now())
            # The first answers are the quickest, so a link that was judged by those may be usual.
            for each in alike:
                if each.speed.is_slow and usual >= each.speed.slow_beside:
                    each.speed.rests_until, has_woken = 0, True
        neighbour.orders.remove(order)
        self.positions.recount(order.packets.block)
        if order.dealt:
            self.relay.received(order.packets.block, gained)
        if slow_changed := has_woken or speed.is_slow != was_slow:
            self.zones.review()
        was_short = order.packets.amount < self._window.least  # and so held others back
        if gained < order.packets.amount or slow_changed or was_short:
            self.look_again()
        self.look_at(neighbour)
        if (ours := self.positions.get(order.packets.block)) and is_packed(ours.packing):
            if is_wish(order.packets.packing) and self._wishes.has_met_conflict:
                self.look_again()  # the block's packing is settled, so others may now join in
            self._stale.update(
                (e, None) for e in self.neighbours if e.ranks.unable or not e.ranks.packs
            )
        if not self._expects_packets():
            self._stale.update((each, None) for each in self.neighbours if each.speed.is_slow)

    def declined(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        if alike := [order for order in neighbour.orders if order.packets == packets]:
            neighbour.orders.remove(max(alike, key=lambda order: order.state.value))
            self.positions.recount(packets.block)
            # The others get the first look.
            self._stale = dict.fromkeys(sorted(self.neighbours, key=lambda e: e is neighbour))

    def unable(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        if packets.block in self.positions:
            neighbour.ranks.unable[packets.block] = packets.packing
        self.declined(neighbour, packets)

    # Nobody waits for the slowest.

    def _take_over(self, idle: InformedNeighbour) -> None:
        """There is nothing left to begin. Take back the late orders that this link could answer."""
        now, due_at = self._driver.now(), math.inf
        each_packet = min(idle.speed.latency, idle.speed.round_trip)
        if not idle.speed.rate:  # it has answered no order, so take it for a usual link
            measured = [each.speed.round_trip for each in self.neighbours if each.speed.rate]
            each_packet = max(each_packet, median_low(measured or [0]))
        for neighbour in self.neighbours:
            # Our words to it may be waiting behind an overdue frame.
            haste = _HELD_UP if neighbour.sending and now > neighbour.turn_ends else 1
            for order in neighbour.orders:
                block, amount = order.packets[:2]
                if not order.is_expected or not idle.ranks[block].rank:
                    continue
                if (at := order.since + PATIENCE[order.state] * each_packet * amount / haste) > now:
                    due_at = min(due_at, at)
                elif self._could_answer(idle, neighbour, order):
                    self.hurry(neighbour, order)
                    self.look_at(idle)
        if due_at < self._alarm.time:
            self._alarm.set(due_at)

    def _could_answer(
        self, idle: InformedNeighbour, asked: InformedNeighbour, order: Order
    ) -> bool:
        block, amount = order.packets[:2]
        if block not in self.positions:
            return False
        if not idle.link.near and (asked.serves_zone or not self.zones.imports >> block & 1):
            return False
        ours = self.positions.without(block, order)
        if packing_for(idle.ranks, block, ours) is None:
            return False
        return new_packets(idle.ranks[block], ours, self._size) >= amount

    def hurry(self, neighbour: InformedNeighbour, order: Order) -> None:
        """Move an order on to its next state."""
        order.since = self._driver.now()
        if order.state is OrderState.OPEN:
            order.state = OrderState.CANCELLED
            neighbour.say("cancelled", order.packets)
        else:
            order.state, neighbour.speed.frame = OrderState.ABANDONED, 1
            self.positions.recount(order.packets.block)
            self.look_again()
