"""Who should supply a block, where neighbours differ in the packings that they can send."""

from collections.abc import Mapping

from sncpeer.protocol.packing import ALWAYS, is_packed, is_wish
from sncpeer.swarm.holding.receiver import Receiver
from sncpeer.swarm.informed.choice import Position, new_packets, packing_for
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.positions import Positions
from sncpeer.swarm.schedule import Context, Part


class Suppliers(Part[InformedNeighbour]):
    def __init__(
        self,
        context: Context,
        neighbours: list[InformedNeighbour],
        positions: Positions,
        receiver: Receiver,
    ) -> None:
        super().__init__(context, neighbours)
        self._positions, self._receiver = positions, receiver

    def suited(
        self, neighbour: InformedNeighbour, begun: Mapping[int, Position], new: int
    ) -> tuple[Mapping[int, Position], int]:
        """Of these begun and new blocks, those that are worth ordering from it."""
        based = self._wishes.old.based & ~neighbour.ranks.based
        must_pack = self._wishes.mode == ALWAYS and not neighbour.ranks.packs
        for each in self.neighbours if based or must_pack else ():
            # Whatever another, that is no further away, has in a shorter form is left to that one.
            is_able = not (each.suspect or each.speed.is_slow)
            if is_able and each.link.near >= neighbour.link.near:
                shorter = -1 if must_pack and each.ranks.packs else based & each.ranks.based
                new &= ~(shorter & each.ranks.held)
        if based or self._wishes.has_met_conflict:
            # Each that is asked would choose a packing, and only the first to come would count.
            begun = {block: ours for block, ours in begun.items() if not is_wish(ours.packing)}
        return begun, new

    def leave_dead_ends(self, idle: InformedNeighbour) -> None:
        """Begin again, plain, any block that it has whole and that nobody can finish as it is."""
        if idle.ranks.packs and not idle.ranks.unable:
            return
        for block, ours in list(self._positions.items()):
            is_stuck = is_packed(ours.packing) and ours.rank < self._size and not ours.expected
            is_stuck = is_stuck and idle.ranks[block] is idle.ranks.whole
            if is_stuck and not any(self._could_go_on(e, block, ours) for e in self.neighbours):
                self._wishes.want_plain(block)
                self._receiver.begin_again(block)

    def _could_go_on(self, neighbour: InformedNeighbour, block: int, ours: Position) -> bool:
        if neighbour.suspect or neighbour.speed.is_slow:
            return False
        has_more = new_packets(neighbour.ranks[block], ours, self._size) > 0
        return has_more and packing_for(neighbour.ranks, block, ours) is not None
