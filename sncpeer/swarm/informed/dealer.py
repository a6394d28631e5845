"""A holder's part: give each packet out once, before giving any out twice.

Its uplink is the only way into the swarm, so a packet that it sends twice delays everybody. A relay
asks for an offer whenever it has passed the last one on, and then orders what it was offered. So a
slow relay is dealt little, and no speed need be told.

Other orders are taken only while no relay is waiting: at the end, or when the relays' uplinks are
the limit. They also bring whatever was offered and never passed on.

Relays can trade a block's packets only if they want it in the same way. So it is dealt among those
that need the fewest bytes of it, and the others get it from them once they have decoded it.
"""

import math
from statistics import median_low

from sncpeer.protocol import bits
from sncpeer.protocol.messages import OfferRequest, Packets
from sncpeer.protocol.packing import NEVER
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.schedule import Context, Part

NO_OFFER = Packets(0, 0, None)
_PATIENCE = 2  # round trips, in which a relay passes an offer on and asks for the next
_SMOOTHING = 0.8  # of the past share of first copies, with each frame
_MOSTLY = 0.6  # a share that shows the deal to have a use for all of the uplink


class Dealer(Part[InformedNeighbour]):
    def __init__(self, context: Context, neighbours: list[InformedNeighbour]) -> None:
        super().__init__(context, neighbours)
        self._whole = bits.span(0, self._size)
        self._deck = 0  # blocks of which some packets may not have been given out
        self._begun = 0  # blocks of which we have given some out
        self._relays: list[InformedNeighbour] = []
        self._known: dict[int, int] = {}  # the members of a block that its relays have already
        self._block = 0  # being dealt
        self._first_copies = 0.0  # their share of the latest frames
        self._round_trip = 0.0  # from an offer to its order, for the usual relay
        self._idled = 0.0  # seconds, since the deal began or its last packet was offered
        self._idle_since: float | None = None
        self._has_offered = False  # since the last refusal
        self.dealing = False

    def review(self) -> bool:
        """Neighbours or their suspects have changed. What only they were given is dealt again.

        Returns whether there may be anything to deal.
        """
        # Accusations cannot be verified, so one peer may blame a quarter of our links at most.
        most = max(1, len(self.neighbours) // 4)
        blamed = {name for each in self.neighbours for name in sorted(each.suspects)[:most]}
        relays = [each for each in self.neighbours if each.link.peer_id not in blamed]
        self._relays = [each for each in relays if each.link.near] or relays
        held = wanted = 0
        for each in self._relays:
            held |= each.ranks.held
            wanted |= each.ranks.wanted
        self._deck = wanted & ~held & self._holdings.held
        self._choose_relays()
        if not self.neighbours:  # the next crowd's deal begins afresh
            self._idled, self._idle_since, self._round_trip = 0.0, None, 0.0
        return bool(self._deck)

    def _choose_relays(self) -> None:
        """A base is best, then the most packets from older data, then compression."""
        ours, based, packed = self._wishes.old.based, 0, 0
        self._known = {}
        for ranks in (each.ranks for each in self._relays):
            based |= ranks.based & ours
            packed |= ranks.wanted * (ranks.packs and self._wishes.mode != NEVER)
            for block, known in ranks.known.items():
                self._known[block] = max(self._known.get(block, 0), known, key=int.bit_count)
        self._known = {b: known for b, known in self._known.items() if not based >> b & 1}
        taken = based | bits.from_places(self._known)
        for each in self._relays:
            ranks = each.ranks
            best = (b for b, known in ranks.known.items() if known == self._known.get(b))
            rest = ~taken if ranks.packs else ~(taken | packed)
            each.dealable = ranks.based & ours | bits.from_places(best) | rest

    def held(self, neighbour: InformedNeighbour, block: int) -> None:
        """The neighbour has verified a block."""
        if neighbour.was_behind and not self._is_behind(neighbour):
            neighbour.was_behind, neighbour.outbox["has_offers"] = False, True
        if self._begun >> block & 1 and neighbour in self._relays:
            for each in self.neighbours:
                each.offered.pop(block, None)
                each.ranks.forget(block)

    def offer(self, neighbour: InformedNeighbour, request: OfferRequest, now: float) -> Packets:
        """The next packets that nobody has been given, of a block that it has a use for."""
        amount, limit, place, holders = request
        limit = min(limit, self._layout.blocks)
        neighbour.was_behind = self._is_behind(neighbour)
        while amount and neighbour in self._relays and not neighbour.was_behind:
            able = self._deck & neighbour.ranks.wanted & neighbour.dealable & bits.span(0, limit)
            if not able:
                break
            if not able >> self._block & 1:
                self._block = self._draw(able, place - 1, holders)
            if left := self._ungiven(self._block, holders):
                # Runs grow shorter toward the end, so that all relays have passed them on together.
                undealt = (self._deck.bit_count() - 1) * self._size
                share = math.ceil((undealt + left.bit_count()) / len(self._relays))
                amount = min(amount, max(share, self._window.least))
                first = bits.lowest(left)
                packets = Packets(self._block, min(amount, bits.run_length(left, first)), first)
                self.give(neighbour, packets)
                self._has_offered = True
                neighbour.offered_at = min(neighbour.offered_at, now)
                return packets
            self._deck &= ~(1 << self._block)
        neighbour.was_refused = True
        if self._has_offered and not self._deck:
            self._has_offered, self._idled = False, 0.0
        return NO_OFFER

    def _is_behind(self, relay: InformedNeighbour) -> bool:
        """Whether it lacks a segment more than another does, of what the swarm has already.

        A latecomer in a crowd may have only latecomers for neighbours, whose windows are full of
        older blocks. All would then wait for what was dealt to it.
        """

        def backlog(each: InformedNeighbour) -> int:
            return (each.ranks.wanted & ~self._deck).bit_count()

        excess = backlog(relay) - self._code.blocks if self._membership.crowded else 0
        able = (each for each in self._relays if each.ranks.wanted & self._deck)
        return excess > 0 and any(backlog(each) < excess for each in able)

    def give(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        if self._deck >> packets.block & 1:
            self._begun |= 1 << packets.block
            offered = neighbour.offered.get(packets.block, 0)
            neighbour.offered[packets.block] = offered | packets.members

    def ordered(self, neighbour: InformedNeighbour, now: float) -> None:
        """It has taken up an offer."""
        if (took := now - neighbour.offered_at) >= 0:
            neighbour.offered_at, neighbour.takes_up_in = math.inf, took
            self._round_trip = median_low(e.takes_up_in for e in self.neighbours)

    def sent(self, first_copy: bool, now: float) -> None:
        if self._idle_since is not None:
            self._idled, self._idle_since = self._idled + now - self._idle_since, None
        self._first_copies = _SMOOTHING * self._first_copies + (1 - _SMOOTHING) * first_copy
        is_early = self._idled < _PATIENCE * self._round_trip
        self.dealing |= self._first_copies > _MOSTLY or is_early

    def idle(self, now: float) -> float:
        """There is nothing to send. Returns when to say so again."""
        self._idle_since = now if self._idle_since is None else self._idle_since
        if (until := self._idle_since - self._idled + _PATIENCE * self._round_trip) > now:
            return until
        self._first_copies, self.dealing = 0.0, False
        return math.inf

    def _draw(self, blocks: int, place: int, holders: int) -> int:
        """At random, from the first segment that has any.

        Several holders split the blocks. One that is done with its own takes others' from the end.
        """
        if not (own := blocks & bits.repeat(1 << place, holders, self._layout.blocks)):
            return blocks.bit_length() - 1
        if len(self._relays) == 1:  # nobody will trade, so the disks' own order is the best
            return bits.lowest(own)
        blocks = own
        step = self._code.blocks
        start = bits.lowest(blocks) // step * step
        return start + self._random.choice(list(bits.each(blocks >> start & bits.span(0, step))))

    def _ungiven(self, block: int, holders: int) -> int:
        given, rank = self._known.get(block, 0), 0
        for each in self._relays:
            if each.dealable >> block & 1:
                given |= each.offered.get(block, 0) | each.ranks[block].members
                rank = max(rank, each.ranks[block].rank)
        if rank and holders > 1 and not self._begun >> block & 1:  # another holder is dealing it
            return 0
        return self._whole & ~given
