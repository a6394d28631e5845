"""In a small swarm, a relay passes what it is dealt straight on to all the others.

All are linked to all there, so no ranks and orders need go back and forth first. The relay
*promises* each neighbour the packets as soon as it has ordered them from the holder, in the next
update that goes there anyway. Both ends treat a promise as an order that the neighbour has placed.
"""

from statistics import median_low

from sncpeer.protocol.messages import Packets
from sncpeer.protocol.packing import NEVER
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import OrderState
from sncpeer.swarm.informed.sender import FIRST_COPY, Sender
from sncpeer.swarm.schedule import Context, Part

_THIN = 4  # packets received for each that is sent, past which a relay promises nothing
_BEHIND = 2  # frames more than usual in its queue, past which a neighbour must order for itself


class Promises(Part[InformedNeighbour]):
    def __init__(
        self, context: Context, neighbours: list[InformedNeighbour], sender: Sender
    ) -> None:
        super().__init__(context, neighbours)
        self._sender = sender
        self.meshed = False  # we are linked to most of a small swarm
        self._credit = 0  # in packets: it grows as we send, and shrinks as we receive

    def count(self, sent: int = 0, received: int = 0) -> None:
        """A thin uplink must wait to be asked. Promises would fill it, and delay its own orders."""
        credit = self._credit + _THIN * sent - received
        self._credit = max(-self._code.k, min(credit, self._code.k))

    def make(self, holder: InformedNeighbour, packets: Packets) -> None:
        """We have just ordered these, which it dealt to us.

        A holder that is not dealing has uplink to spare, and ours is better spent on what the
        neighbours choose. On a long link, promises would keep too many blocks open.
        """
        block, is_short = packets.block, holder.speed.in_flight < holder.speed.frame
        most_are_meshed = 2 * sum(each.meshed for each in self.neighbours) >= len(self.neighbours)
        if not (holder.deals and is_short and self.meshed and most_are_meshed and self._credit > 0):
            return
        takers = [e for e in self._in_step() if e.ranks.wanted >> block & 1]
        takers = [each for each in takers if self._wants_it_as_we_do(each, block)]
        usual = median_low([len(each.their_orders) for each in takers] or [0])
        for each in takers:
            told = each.ranks[block]
            is_new = told.rank == (told.members & ~packets.members).bit_count()
            if is_new and len(each.their_orders) <= usual + _BEHIND and not each.suspect:
                each.promised.append(packets)
                each.untold_promises.append(packets)

    def _wants_it_as_we_do(self, neighbour: InformedNeighbour, block: int) -> bool:
        ranks, old = neighbour.ranks, self._wishes.old
        has_the_same = ranks.known.get(block) == old.known.get(block)
        has_the_same &= ranks.based >> block & 1 == old.based >> block & 1
        return has_the_same and ranks.packs == (self._wishes.mode != NEVER)

    def _in_step(self) -> list[InformedNeighbour]:
        """A peer that is a segment behind has plenty to order, and would hold the others up."""
        lacking = {e: e.lacks for e in self.neighbours if e.subscribed}
        ours = self._holdings.wanted.bit_count()
        most = min([ours, *filter(None, lacking.values())]) + self._code.blocks
        return [each for each, count in lacking.items() if max(count, ours) <= most]

    def review(self) -> None:
        """Queue what is no longer on its way to us. The sender declines it if it has not come."""
        orders = (order for each in self.neighbours for order in each.orders if order.dealt)
        coming = {order.packets for order in orders if order.state is OrderState.OPEN}
        for each in self.neighbours:
            for packets in [packets for packets in each.promised if packets not in coming]:
                each.promised.remove(packets)
                self._sender.queue(each, packets, FIRST_COPY)
                if packets in each.untold_promises:
                    each.send_ranks()
