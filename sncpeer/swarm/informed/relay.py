"""A relay's part in a deal: ask a holder for new packets, as fast as they can be passed on."""

from sncpeer import limits
from sncpeer.protocol import bits
from sncpeer.protocol.messages import Packets
from sncpeer.swarm.informed.choice import packing_for
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.positions import Positions
from sncpeer.swarm.informed.sender import FIRST_COPY
from sncpeer.swarm.schedule import Context, Part

_ROUND_TRIPS = 6  # twice as many as there are from asking for an offer to passing it on
_MOST_EXTRA = 8  # frames, for a relay with...
_FEW = 4  # ...so many neighbours or fewer


class Relay(Part[InformedNeighbour]):
    def __init__(
        self, context: Context, neighbours: list[InformedNeighbour], positions: Positions
    ) -> None:
        super().__init__(context, neighbours)
        self._positions = positions
        self._pause = self._last_pause = 0  # blocks to finish before we ask again
        self.unpassed: dict[int, int] = {}  # packets dealt to us and not yet passed on, by block

    def ask(self, holder: InformedNeighbour, now: float) -> None:
        """Request as many offers as we have room for."""
        limit, run = self._window.limit, holder.speed.frame_for(self._window.least)
        if limit <= holder.refused_at or self._pause or not self._positions.has_room:
            return
        waiting = holder.offers_asked * run + max(sum(self.unpassed.values()), self._queued())
        waiting += sum(order.packets.amount for order in holder.orders if order.dealt)
        # What it takes to cover the round trips, and a few frames more or less. It is less toward
        # the end, where all wait for the last relay to pass its last packets on. Among more relays
        # each has less need of extra frames, and also takes longer to pass them on.
        in_flight = holder.speed.rate and holder.speed.rate * holder.offers_within
        travelling = _ROUND_TRIPS * min(in_flight, holder.speed.in_flight)
        crowding = max(1, sum([each.link.near for each in self.neighbours])) ** 2  # in our zone
        left = self._holdings.wanted.bit_count() * self._size / crowding
        extra = (2 + min(holder.ran_dry, _MOST_EXTRA * _FEW**2 // crowding)) * run
        allowed = max(run, travelling - 4 * run, min(travelling + extra, 2 * left))
        room = limits.MAX_ORDERS // 2 - len(holder.orders) - holder.offers_asked
        if (count := min(int(allowed - waiting) // run, room)) > 0:
            holders = sorted(each.link.peer_id for each in self.neighbours if each.link.holder)
            request = run, limit, holders.index(holder.link.peer_id) + 1, len(holders)
            holder.asked_at = holder.asked_at if holder.offers_asked else now
            holder.offers_asked += count
            for _ in range(count):
                holder.say("offer_requests", request)

    def _queued(self) -> int:
        """The first copies that wait to be sent to the usual neighbour, as promised ones do."""
        queues = [each.their_orders for each in self.neighbours if not each.link.complete] or [[]]
        queue = sorted(queues, key=len)[(len(queues) - 1) // 2]
        return sum(each.packets.amount for each in queue if each.priority == FIRST_COPY)

    def accept(self, holder: InformedNeighbour, offer: Packets, now: float) -> list[Packets]:
        """What to order of an offer: all that we still lack."""
        holder.offers_asked -= 1
        holder.offers_within = min(holder.offers_within, now - holder.asked_at)
        holder.refused_at = 0 if offer.amount else self._window.limit
        block, members = offer.block, offer.members & bits.span(0, self._size)
        runs: list[Packets] = []
        if block not in self._positions and not self._positions.new_blocks() >> block & 1:
            return []
        position = self._positions.get(block) or self._positions.start(block)
        if (packing := packing_for(holder.ranks, block, position)) is None:
            return []
        room = self._size if position.is_uncoded else max(0, self._size - position.rank)
        members &= ~position.members & bits.span(offer.first or 0, room)
        while members and len(holder.orders) + len(runs) < limits.MAX_ORDERS:
            first = bits.lowest(members)
            amount = min(bits.run_length(members, first), self._window.longest)
            runs.append(Packets(block, amount, first, packing))
            members &= ~runs[-1].members
        return runs

    def ran_dry(self, holder: InformedNeighbour) -> None:
        """The holder has been idle. If we are keeping up, we should have been asking for more."""
        if holder.speed.delivered and not self._last_pause:
            keeps_up = sum(self.unpassed.values()) < holder.speed.delivered / 2
            holder.ran_dry = min(holder.ran_dry + 2 * keeps_up, _MOST_EXTRA)

    def received(self, block: int, amount: int) -> None:
        if amount:
            self.unpassed[block] = self.unpassed.get(block, 0) + amount

    # These three return whether we may now have room to ask for more.

    def passed_on(self, block: int, amount: int) -> bool:
        if (left := self.unpassed.pop(block, 0)) > amount:
            self.unpassed[block] = left - amount
        elif left:
            self._last_pause //= 2
        return left > 0

    def overtaken(self, block: int) -> bool:
        """The block has spread without what was dealt to us. Each time, we stand back longer."""
        if left := self.unpassed.pop(block, 0):
            self._pause, self._last_pause = self._last_pause, 2 * self._last_pause + 1
        return left > 0

    def finished_block(self) -> bool:
        was_last, self._pause = self._pause == 1, max(0, self._pause - 1)
        return was_last
