"""The sending half: tell ranks, and answer orders with whatever is held when their turn comes."""

from bisect import insort
from itertools import count
from random import Random

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.errors import ProtocolError
from sncpeer.protocol.frames import max_burst, max_run
from sncpeer.swarm import bits
from sncpeer.swarm.holding.encoder import Mix, Outgoing
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.informed.choice import NOTHING, SLACK, X, Position
from sncpeer.swarm.informed.neighbour import InformedNeighbour, Request
from sncpeer.swarm.informed.orders import Packets
from sncpeer.swarm.neighbours.membership import Membership

FIRST_COPY, ANOTHER_COPY = 0, 1  # priorities: a whole swarm is waiting for the first
_ENOUGH = X.get('enough', 4)  # orders that are waiting or being answered
_MOST_UNTOLD = 32  # blocks, after which even a neighbour with no use for the news is told


class Supplier:
    def __init__(
        self,
        holdings: Holdings,
        neighbours: list[InformedNeighbour],
        random: Random,
        membership: Membership,
    ) -> None:
        self._holdings = holdings
        self._neighbours = neighbours
        self._random = random
        self._membership = membership
        self._size, self._step = holdings.code.block_size, holdings.code.blocks
        self._numbers = count()
        self._may_advertise = False
        self.eager: dict[InformedNeighbour, None] = {}  # could use our news; longest waiting first
        self.due: dict[InformedNeighbour, None] = {}  # those that get an update after this event

    def say(self, neighbour: InformedNeighbour, field: str, item: object) -> None:
        neighbour.outbox[field].append(item)
        self.due[neighbour] = None

    # Ranks. They go along with any order or frame. Only an idle link gets them by themselves.

    def position(self, block: int) -> Position:
        """In a block, as it is told."""
        holdings = self._holdings
        if holdings.verified[block]:
            return NOTHING if holdings.is_gone(block) else Position(self._size)
        received = holdings.offered(*divmod(block, self._step))
        if not received:
            return NOTHING
        # Full rank is told once the block has been verified.
        rank = min(received.rank, self._size - 1)
        # Mixes spread sooner through a crowd. Where all see each other they only cost arithmetic.
        uncoded = received.members.bit_count() == rank and not self._membership.crowded
        return Position(rank, received.support, uncoded)

    def changed(self, block: int) -> None:
        received = self._holdings.offered(*divmod(block, self._step))
        if received and received.rank == self._size:
            return
        position = self.position(block)
        for neighbour in self._neighbours:
            if neighbour.greeted:
                neighbour.untold.add(block)
                if len(neighbour.untold) > _MOST_UNTOLD or not self._holdings.wanted:
                    self.due[neighbour] = None
                elif neighbour not in self.eager and self._is_news(neighbour, block, position):
                    self.eager[neighbour] = None
        self._may_advertise = True

    def advertise(self) -> None:
        """Tell ranks to as many neighbours as it takes to keep a few orders waiting here."""
        if not (self._may_advertise and self.eager):
            return
        self._may_advertise = False
        busy = sum(len(each.requests) + bool(each.sending) for each in self._neighbours)
        idle = [each for each in self.eager if not each.requests]
        for neighbour in idle[: max(0, _ENOUGH - busy)] if busy else idle:
            self.due[neighbour] = None

    def drained(self) -> None:
        self._may_advertise = True

    def _is_news(self, neighbour: InformedNeighbour, block: int, ours: Position) -> bool:
        theirs = neighbour.stock[block]
        if theirs.rank == self._size or neighbour.link.complete or not neighbour.imports(block):
            return False
        if ours.support & ~theirs.support or ours.rank > theirs.rank:
            return True
        return ours.rank + SLACK > theirs.rank < theirs.support.bit_count()

    def ranks(self, neighbour: InformedNeighbour) -> list[tuple[int, int, bytes, bool]]:
        told = [(block, self.position(block)) for block in neighbour.untold]
        neighbour.untold.clear()
        self.eager.pop(neighbour, None)
        return [(b, p.rank, bits.to_bytes(p.support), p.uncoded) for b, p in told]

    # Orders.

    def take(self, neighbour: InformedNeighbour, packets: Packets, priority: int) -> None:
        layout, first = self._holdings.layout, packets.first
        most = max_burst(layout, 0) if first is None else max_run(layout)
        if not 0 < packets.amount <= min(most, self._size - (first or 0)):
            raise ProtocolError("it ordered too many packets, or none")
        if len(neighbour.requests) >= limits.MAX_ORDERS:
            raise ProtocolError("it has too many orders open")
        insort(neighbour.requests, Request(priority, next(self._numbers), packets))

    def decline(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        """Unless it has been answered already."""
        for request in reversed(neighbour.requests):
            if request.packets == packets:
                neighbour.requests.remove(request)
                self._may_advertise = True
                self.say(neighbour, "declined", packets)
                return

    def next_frame(self) -> tuple[InformedNeighbour, Request, Outgoing] | None:
        """The answer to the first order that can be answered now."""
        waiting = [each for each in self._neighbours if each.requests]
        waiting.sort(key=lambda each: each.requests[0])
        for place, neighbour in enumerate(waiting):
            while neighbour.requests and not neighbour.sending:
                request = neighbour.requests[0]
                packets = request.packets
                if not self._can_answer(packets):
                    neighbour.untold.add(packets.block)
                    self.decline(neighbour, packets)
                    continue
                if not (answer := self._answer(packets)):
                    break
                del neighbour.requests[0]
                for each in waiting[place : place + 2]:
                    self._read_ahead(each)
                if neighbour.untold:
                    self.due[neighbour] = None
                index, class_index = divmod(packets.block, self._step)
                checked = self._holdings.vouches_for(index, class_index)
                dry = not any(each.requests for each in waiting)
                return neighbour, request, Outgoing(index, answer, checked, dry=dry)
        return None

    def _can_answer(self, packets: Packets) -> bool:
        holdings = self._holdings
        if holdings.verified[packets.block]:
            return not holdings.is_gone(packets.block)
        received = holdings.offered(*divmod(packets.block, self._step))
        if received is None:
            return False
        return packets.amount <= received.rank and not packets.members & ~received.members

    def _answer(self, packets: Packets) -> Mix | Burst | None:
        """None while the block is being read from disk."""
        holdings, block = self._holdings, packets.block
        if holdings.verified[block] and not holdings.load(block):
            return None
        if packets.first is not None:
            return holdings.uncoded(block, packets.first, packets.amount)
        source = holdings.source(*divmod(block, self._step))
        return source.mix(packets.amount, self._random) if source else None

    def _read_ahead(self, neighbour: InformedNeighbour) -> None:
        for request in neighbour.requests[:2]:
            if self._holdings.verified[request.packets.block]:
                self._holdings.load(request.packets.block)
