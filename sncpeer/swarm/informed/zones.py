"""Who brings which blocks into a zone, so that about one copy crosses its border.

Blocks are split into a few shares. Every peer draws a ticket for each share, and the lowest ticket
in the zone imports that share. Each peer tells its neighbours the lowest that it has heard of, and
from how many links away, so all agree in a few round trips, whatever the zone's size. The ticket of
a peer that has gone is passed round with a growing distance, until that is too far to count.
"""

from sncpeer import limits
from sncpeer.protocol import bits
from sncpeer.swarm.informed.choice import Position, new_packets, packing_for
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.positions import Positions
from sncpeer.swarm.schedule import Context, Part

_HOLDER, _NOBODY = 0, 1 << 32  # the tickets of a peer with all, and of one that cannot import
_FARTHEST = 12


class ZoneImports(Part[InformedNeighbour]):
    def __init__(self, context: Context, neighbours: list[InformedNeighbour]) -> None:
        super().__init__(context, neighbours)
        self._tickets = [self._random.randrange(1, _NOBODY) for _ in range(limits.ZONE_SHARES)]
        self.is_cut_off = False  # nothing has come for long, so we help ourselves to every share
        self.imports = -1  # a bit for each block that we may order from another zone

    def review(self) -> None:
        """Links or their tickets have changed. Tell whoever needs to know."""
        greeted = [each for each in self.neighbours if each.greeted]
        has_border = any(not each.link.near for each in greeted)
        if not (has_border or any(each.tickets or each.tickets_told for each in greeted)):
            return
        tickets = [(ticket, 0) for ticket in self._own_tickets(has_border)]
        for each in greeted:
            for share, (ticket, distance) in enumerate(each.tickets if each.serves_zone else ()):
                if 0 <= ticket < _NOBODY and 0 <= distance < _FARTHEST:
                    tickets[share] = min(tickets[share], (ticket, distance + 1))
        shares = bits.from_flags(bytes(self.is_cut_off or not distance for _, distance in tickets))
        self.imports = bits.repeat(shares, limits.ZONE_SHARES, self._layout.blocks)
        for each in greeted:
            if each.link.near and each.tickets_told != tickets:
                each.tickets_told = each.outbox["importers"] = tickets
            elif not each.link.near and each.shares_told != shares:
                each.shares_told = each.outbox["shares"] = shares

    def _own_tickets(self, has_border: bool) -> list[int]:
        holdings = self._holdings
        if holdings.streams or 1 in holdings.skipped or (holdings.wanted and not has_border):
            return [_NOBODY] * limits.ZONE_SHARES
        return self._tickets if holdings.wanted else [_HOLDER] * limits.ZONE_SHARES

    def importable(self, begun: Positions, new: int) -> tuple[dict[int, Position], int]:
        """Of these begun and new blocks, ours to import that nobody in our zone could give us."""
        near = [each.ranks for each in self.neighbours if each.serves_zone]
        size, ours = self._size, {}
        for block, position in begun.items():
            if self.imports >> block & 1 and not any(
                new_packets(each[block], position, size)
                and packing_for(each, block, position) is not None
                for each in near
            ):
                ours[block] = position
        for each in near:
            new &= ~each.held
            for block in each.partial:
                if new >> block & 1 and packing_for(each, block, begun.start(block)) is not None:
                    new &= ~(1 << block)
        return ours, new & self.imports
