"""The sending half: tell ranks, and answer orders with whatever is held when their turn comes."""

from bisect import insort
from itertools import count

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.errors import ProtocolError
from sncpeer.protocol import bits
from sncpeer.protocol.frames import max_burst, max_run
from sncpeer.protocol.messages import Packets, Rank
from sncpeer.protocol.packing import fits, is_packed, is_possible
from sncpeer.swarm.encoder import Mix, Mixer, Outgoing, flat
from sncpeer.swarm.holding.packer import Packer
from sncpeer.swarm.informed.neighbour import InformedNeighbour, QueuedOrder
from sncpeer.swarm.schedule import Context, Part

FIRST_COPY, ANOTHER_COPY = 0, 1  # priorities: a whole swarm or zone is waiting for the first
_ENOUGH = 3  # orders that are waiting or being answered
_MOST_UNTOLD = 32  # blocks, after which even a neighbour with no use for the news is told
_MOST_TOLD = limits.MAX_CONTROL_BYTES // (2 * limits.MAX_SAMPLE_BYTES)


class Sender(Part[InformedNeighbour]):
    def __init__(
        self, context: Context, neighbours: list[InformedNeighbour], packer: Packer
    ) -> None:
        super().__init__(context, neighbours)
        self._packer = packer
        self._numbers = count()
        self._changes = count(1)
        self._samples: dict[int, Rank] = {}  # as last told, for the next neighbour
        self._may_advertise = False

    # Ranks. They go along with any order or frame, and by themselves only to bring orders in.

    def _mixes(self) -> bool:
        """Mixes spread sooner through several relays, as long as the links are the limit."""
        return self._membership.is_sparse and not self._window.is_loaded

    def _told(self, block: int) -> Rank:
        holdings, size = self._holdings, self._size
        if holdings.verified[block]:
            return Rank(block, 0 if holdings.is_gone(block) else size)
        received = holdings.offered(*divmod(block, self._code.blocks))
        if not received:
            return Rank(block, 0)
        rank = min(received.rank, size - 1)  # full rank is told once the block has been verified
        if received.members.bit_count() == received.rank and not self._mixes():
            members = received.members & bits.span(0, size - (rank < received.rank))
            return Rank(block, rank, bits.to_bytes(members), b"", received.packing)
        rows = min(rank, self._window.frame, limits.MAX_SAMPLE_BYTES // size)
        weights = self._random.randbytes(rows * received.rank)
        return Rank(block, rank, b"", received.coefficients(weights), received.packing)

    def changed(self, block: int) -> None:
        self._samples.pop(block, None)
        received = self._holdings.offered(*divmod(block, self._code.blocks))
        if received and received.rank == self._size:
            return
        members = received.members if received and not self._mixes() else 0
        change, self._may_advertise = next(self._changes), True
        for neighbour in self.neighbours:
            if not neighbour.greeted:
                continue
            neighbour.untold.add(block)
            if len(neighbour.untold) > _MOST_UNTOLD or not self._holdings.wanted:
                neighbour.send_ranks()
            elif not neighbour.news_since and neighbour.ranks.wanted >> block & 1:
                is_known = members and not members & ~neighbour.ranks[block].members
                if neighbour.imports(block) and not is_known:
                    neighbour.news_since = change

    def advertise(self) -> None:
        """Tell ranks to as many neighbours as it takes to keep a few orders waiting here."""
        if self._may_advertise:
            self._may_advertise = False
            trusted = [each for each in self.neighbours if not each.suspect]
            busy = sum([len(each.their_orders) + (each.sending > 0) for each in trusted])
            if busy < _ENOUGH:
                idle = [
                    each for each in self.neighbours if each.news_since and not each.their_orders
                ]
                idle.sort(key=lambda each: each.news_since)
                # Those left out are told with our next change, which an open order will bring.
                can_wait = self._window.is_loaded and any(e.orders for e in self.neighbours)
                for neighbour in idle[: _ENOUGH - busy - can_wait] if busy or can_wait else idle:
                    neighbour.send_ranks()

    def drained(self) -> None:
        self._may_advertise = True

    def take_ranks(self, neighbour: InformedNeighbour) -> list[Rank]:
        """Those that it has yet to be told, or as many as fit in one update."""
        ranks: list[Rank] = []
        while neighbour.untold and len(ranks) < _MOST_TOLD:
            block = neighbour.untold.pop()
            told = self._samples.get(block) or self._told(block)
            if told.sample:
                self._samples[block] = told
                if neighbour.ranks.held >> block & 1:
                    told = told._replace(sample=b"")
            ranks.append(told)
        neighbour.news_since = 0
        return ranks

    # Orders.

    def take(self, neighbour: InformedNeighbour, packets: Packets, priority: int) -> None:
        layout, first = self._layout, packets.first
        most = max_burst(layout, 0) if first is None else max_run(layout)
        if not 0 < packets.amount <= min(most, self._size - (first or 0)):
            raise ProtocolError("it ordered too many packets, or none")
        if is_packed(packets.packing) and not is_possible(packets.packing, layout.packet_bytes):
            raise ProtocolError("it ordered a packing that cannot be")
        if len(neighbour.their_orders) >= limits.MAX_ORDERS:
            raise ProtocolError("it has too many orders open")
        self.queue(neighbour, packets, priority)

    def queue(self, neighbour: InformedNeighbour, packets: Packets, priority: int) -> None:
        """Those nearest to their end go first, so that latecomers do not slow the others down.

        An order gives way for one round for each neighbour that lacks less, and so none starves.
        """
        place = number = next(self._numbers)
        if priority != FIRST_COPY:
            lacks = neighbour.lacks
            near = [each.lacks for each in self.neighbours if each.link.near]
            place += len(near) * sum([0 < each < lacks for each in near])
        insort(neighbour.their_orders, QueuedOrder(priority, place, number, packets))

    def decline(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        """Unless it has been answered already."""
        if packets in neighbour.promised:
            neighbour.promised.remove(packets)
            neighbour.say("declined", packets)
            return
        for request in reversed(neighbour.their_orders):
            if request.packets == packets:
                neighbour.their_orders.remove(request)
                self._may_advertise = True
                neighbour.say("declined", packets)
                return

    def next_frame(self) -> tuple[InformedNeighbour, QueuedOrder, Outgoing] | None:
        """The answer to the first order that can be answered now. A suspect's come last."""
        waiting = [each for each in self.neighbours if each.their_orders]
        if len(waiting) > 1:
            waiting.sort(key=lambda each: (each.suspect, each.their_orders[0]))
        for place, neighbour in enumerate(waiting):
            while neighbour.their_orders and not neighbour.sending:
                request = neighbour.their_orders[0]
                packets = request.packets
                if not self._can_answer(packets):
                    neighbour.untold.add(packets.block)
                    self.decline(neighbour, packets)
                    continue
                is_whole = self._holdings.verified[packets.block]
                if is_whole and not self._packer.can_make(packets.block, packets.packing):
                    neighbour.say("unable", neighbour.their_orders.pop(0).packets)
                    continue
                if not (answer := self._answer(packets)):
                    break
                del neighbour.their_orders[0]
                if (rest := neighbour.their_orders) and rest[0].priority == FIRST_COPY:
                    # Relays take turns, so that one that has just come is soon at work.
                    rest[0] = rest[0]._replace(place=next(self._numbers))
                for each in waiting[place : place + 2]:
                    self._read_ahead(each)
                if neighbour.untold or neighbour.untold_promises:
                    neighbour.send_ranks()
                index, class_index = divmod(packets.block, self._code.blocks)
                checked = self._holdings.vouches_for(index, class_index)
                dry = not any(each.their_orders for each in waiting)
                return (
                    neighbour,
                    request,
                    Outgoing(index, answer[0], checked, dry=dry, packing=answer[1]),
                )
        return None

    def _can_answer(self, packets: Packets) -> bool:
        holdings = self._holdings
        if holdings.verified[packets.block]:
            return not holdings.is_gone(packets.block)
        received = holdings.offered(*divmod(packets.block, self._code.blocks))
        if received is None or not fits(received.packing, packets.packing):
            return False
        return packets.amount <= received.rank and not packets.members & ~received.members

    def _answer(self, packets: Packets) -> tuple[Mix | Burst, int] | None:
        """With its packing. None while the block is being read from disk, or packed."""
        holdings, (block, amount, first, wanted) = self._holdings, packets
        index, class_index = divmod(block, self._code.blocks)
        if not holdings.verified[block]:
            made: Mix | Burst | None
            received = holdings.received(block)
            if first is None:
                source = holdings.source(index, class_index)
                made = source.mix(amount, self._random) if source else None
            else:
                made = holdings.uncoded(block, first, amount)
            return (made, received.packing) if made and received else None
        if not (whole := self._packer.get(block, wanted)):
            return None
        packing, rows = whole
        if first is not None:
            return Burst(
                class_index, amount, None, flat(rows[first : first + amount]), first
            ), packing
        size = self._size
        source = Mixer(class_index, size, rows.shape[1], None, range(size), [flat(rows)])
        return source.mix(amount, self._random), packing

    def _read_ahead(self, neighbour: InformedNeighbour) -> None:
        for block, _, _, wanted in (each.packets for each in neighbour.their_orders[:2]):
            is_there = self._holdings.verified[block] and not self._holdings.is_gone(block)
            if is_there and self._packer.can_make(block, wanted):
                self._packer.get(block, wanted, is_due=False)
