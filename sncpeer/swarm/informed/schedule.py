"""The informed schedule as a `Peer` calls it: messages in, updates and frames out."""

from collections.abc import Callable
from itertools import islice
from statistics import median_low

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import bits, messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Data
from sncpeer.protocol.messages import Packets
from sncpeer.protocol.packing import NEVER, Mode, is_possible
from sncpeer.swarm.abuse import AbuseLimits
from sncpeer.swarm.driver import Alarm
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.holding.packer import Packer
from sncpeer.swarm.holding.receiver import Receiver
from sncpeer.swarm.informed.choice import BlockRank, Ranks
from sncpeer.swarm.informed.dealer import Dealer
from sncpeer.swarm.informed.lag import Lag
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orderer import Orderer
from sncpeer.swarm.informed.orders import Order, OrderState
from sncpeer.swarm.informed.promises import Promises
from sncpeer.swarm.informed.sender import ANOTHER_COPY, FIRST_COPY, Sender
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context, Schedule

_MAP_BITS = 1 << 19  # in each of a message's bit maps


class InformedSchedule(Schedule[InformedNeighbour]):
    def __init__(
        self, context: Context, packer: Packer, receiver: Receiver, act: Callable[[], None]
    ) -> None:
        super().__init__(context, [])
        self._packer = packer
        self._answered: Order | None = None  # by the frame that is being taken in
        self._alarm = Alarm(self._driver, act)
        self._sender = Sender(context, self.neighbours, packer)
        self._dealer = Dealer(context, self.neighbours)
        self._orderer = Orderer(context, self.neighbours, receiver, act)
        self._positions, self._relay = self._orderer.positions, self._orderer.relay
        self._zones, self.unpassed = self._orderer.zones, self._relay.unpassed
        self._promises = Promises(context, self.neighbours, self._sender)
        self._lag = Lag(context, self.neighbours)

    # Links begin and end.

    def connect(self, link: Link) -> InformedNeighbour:
        layout = self._layout
        neighbour = InformedNeighbour(
            link, AbuseLimits(layout), layout=layout, ranks=Ranks(self._size)
        )
        neighbour.deals, neighbour.speed.frame = link.holder, max(1, self._window.frame // 4)
        self.neighbours.append(neighbour)
        return neighbour

    def subscribe(self, neighbour: InformedNeighbour) -> None:
        holdings, link = self._holdings, neighbour.link
        old = self._wishes.old
        neighbour.told_mode, neighbour.told_base = self._wishes.mode, bool(old.based)
        unfinished = (
            (b, bits.to_bytes(m)) for b, m in old.known.items() if not holdings.verified[b]
        )
        known = tuple(islice(unfinished, min(limits.MAX_PARTIAL_BLOCKS, _MAP_BITS // self._size)))
        for first in range(0, self._layout.blocks, _MAP_BITS):
            held, wanted, based = (
                bits.to_bytes(each >> first & bits.span(0, _MAP_BITS))
                for each in (holdings.held, holdings.wanted, old.based)
            )
            message = messages.Blocks(first, held, wanted, self._wishes.mode, based, known)
            self._driver.send(link, message)
            known = ()
        terms = messages.Terms(share=0)
        self._driver.send(link, messages.Subscribe(done=b"", terms=terms, streams=holdings.streams))
        neighbour.untold.update(self._positions)
        neighbour.send_ranks()
        self._zones.review()

    def disconnect(self, neighbour: InformedNeighbour) -> None:
        self.neighbours.remove(neighbour)
        self._sender.drained()
        for order in neighbour.orders:
            self._positions.recount(order.packets.block)
        self._links_changed()

    def _links_changed(self) -> None:
        self._promises.meshed = self._membership.reaches_most()
        self._review_deal()
        self._zones.review()
        self._orderer.look_again()

    def _review_deal(self) -> None:
        if not self._holdings.wanted and self._dealer.review():
            for each in self.neighbours:
                if each.was_refused:
                    each.was_refused, each.outbox["has_offers"] = False, True

    # Messages.

    def hear(self, neighbour: InformedNeighbour, message: Message) -> None:
        ranks = neighbour.ranks
        match message:
            case messages.Update():
                self._update(neighbour, message)
            case messages.Blocks():
                self._check(message.first)
                every = bits.span(0, self._layout.blocks)
                ranks.held |= bits.from_bytes(message.held) << message.first & every
                ranks.wanted |= bits.from_bytes(message.wanted) << message.first & every
                ranks.based |= bits.from_bytes(message.based) << message.first & every
                ranks.known = ranks.known or {
                    self._check(block): bits.from_bytes(members) for block, members in message.known
                }
                self._hear_mode(neighbour, message.compress)
                ranks.clear()
            case messages.Subscribe():
                neighbour.streams = message.streams
                neighbour.speed.latency = 2 * (self._driver.now() - neighbour.link.opened_at)
                neighbour.link.complete = not ranks.wanted
                self._links_changed()
            case messages.Suspects():
                neighbour.suspects = frozenset(message.peer_ids)
                self._review_deal()

    def _hear_mode(self, neighbour: InformedNeighbour, mode: Mode) -> None:
        neighbour.ranks.packs = mode != NEVER
        if self._holdings.wanted:
            self._wishes.hear(mode)

    def _check(self, block: int) -> int:
        if block >= self._layout.blocks:
            raise ProtocolError("it named a block that does not exist")
        return block

    def _update(self, neighbour: InformedNeighbour, update: messages.Update) -> None:
        orderer, sender, dealer = self._orderer, self._sender, self._dealer
        now = self._driver.now()
        if update.compress or update.lost_base:
            if update.compress:
                self._hear_mode(neighbour, update.compress)
            neighbour.ranks.based *= not update.lost_base
            self._review_deal()
            orderer.look_again()
        for block, rank, members, sample, packing in update.ranks:
            told = BlockRank(rank, bits.from_bytes(members), sample, packing)
            self._told(neighbour, self._check(block), told)
        for packets in update.promises:
            self._check(packets.block)
            orderer.promised(neighbour, packets)
        for packets in update.orders:
            self._ordered(neighbour, packets)
        for packets in update.cancelled:
            sender.decline(neighbour, packets)
        for packets in update.declined:
            orderer.declined(neighbour, packets)
        for packets in update.unable:
            orderer.unable(neighbour, packets)
        for request in update.offer_requests:
            neighbour.say("offers", dealer.offer(neighbour, request, now))
        for packets in update.offers[: neighbour.offers_asked]:
            self._check(packets.block)
            for run in self._relay.accept(neighbour, packets, now):
                orderer.place(neighbour, run, dealt=True)
                self._promises.make(neighbour, run)
        if update.dealing is not None:
            if neighbour.deals and not update.dealing:
                self._relay.ran_dry(neighbour)
            neighbour.deals = update.dealing
        if update.meshed is not None:
            neighbour.meshed = update.meshed
        if update.has_offers:
            neighbour.refused_at = 0
        if update.importers and neighbour.link.near:
            neighbour.tickets = update.importers
            self._zones.review()
            orderer.look_again()
        if update.shares is not None:
            neighbour.shares = update.shares
            neighbour.send_ranks()
        orderer.look_at(neighbour)

    def _told(self, neighbour: InformedNeighbour, block: int, told: BlockRank) -> None:
        ranks, holdings, rank = neighbour.ranks, self._holdings, told.rank
        is_odd = told.members.bit_count() not in (0, rank) or len(told.sample) % self._size
        is_odd = is_odd or (
            told.packing and not is_possible(told.packing, self._layout.packet_bytes)
        )
        if rank > self._size or told.members >> self._size or is_odd:
            raise ProtocolError("it told a rank that cannot be")
        if rank == self._size or len(ranks.partial) < limits.MAX_PARTIAL_BLOCKS or not rank:
            ranks.tell(block, told)
        if rank == self._size:
            neighbour.link.complete = not ranks.wanted
            self._dealer.held(neighbour, block)
            if self._relay.overtaken(block):
                self._orderer.look_at_holders()
            if holdings.verified[block]:
                ranks.forget(block)
                self.release(block)

    def release(self, block: int) -> None:
        if not self._is_wanted(block):
            self._packer.release(block)
            if self._has_all_links:
                self._holdings.release(block)

    def _is_wanted(self, block: int) -> bool:
        return any(each.ranks.wanted >> block & 1 for each in self.neighbours)

    def _ordered(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        block = self._check(packets.block)
        offered = packets.members and not packets.members & ~neighbour.offered.get(block, 0)
        if offered:
            self._dealer.ordered(neighbour, self._driver.now())
        is_first = offered or block in self._relay.unpassed or not neighbour.link.near
        self._sender.take(neighbour, packets, FIRST_COPY if is_first else ANOTHER_COPY)

    # Packets.

    def asked_at(self, neighbour: InformedNeighbour, data: Data) -> float | None:
        order = self._answered = self._orderer.find(neighbour, data)
        if order is None:
            raise ProtocolError("it sent packets that were not ordered")
        return None if order.state is OrderState.REFUSED else order.placed_at

    def received(self, neighbour: InformedNeighbour, data: Data, gained: int | None) -> None:
        order, self._answered = self._answered, None
        assert order is not None
        self._orderer.answered(neighbour, order, data.dry, gained or 0)
        self._promises.count(received=order.packets.amount)
        if not order.promised:
            self._window.cover(sum([each.speed.in_flight for each in self.neighbours]))
            self._lag.review()

    def changed(self, segment: int, class_index: int) -> None:
        if class_index >= self._code.blocks:
            return
        block = segment * self._code.blocks + class_index
        self._positions.recount(block)
        if not (self._answered and self._answered.promised):  # as all the others get those too
            self._sender.changed(block)
        if self._holdings.verified[block]:
            for each in self.neighbours:
                each.ranks.forget(block)
            if self._relay.finished_block():
                self._orderer.look_at_holders()
            if not self._holdings.wanted:
                self._links_changed()

    def brought(self, block: int) -> None:
        """We are the first in the swarm to have it, so it goes ahead of the rest, as if dealt."""
        if self._is_wanted(block):
            self._relay.received(block, self._size)

    def retracted(self, segment: int) -> None:
        for block in self._layout.blocks_of(segment):
            self._relay.passed_on(block, self._size)
        self._orderer.look_again()

    def warn(self, neighbour: InformedNeighbour, segment: int) -> None:
        warning = messages.Resubscribe(segment=segment, held=b"", polluted=True)
        self._driver.send(neighbour.link, warning)

    def next_frame(self) -> tuple[InformedNeighbour, Outgoing] | None:
        dealer, sender = self._dealer, self._sender
        was_dealing = dealer.dealing
        chosen = sender.next_frame()
        if chosen:
            neighbour, request, _ = chosen
            self._promises.count(sent=request.packets.amount)
            was_dealt = self._relay.passed_on(request.packets.block, request.packets.amount)
            if was_dealt or request.priority == FIRST_COPY:
                self._orderer.look_at_holders()
            if self._membership.holder:
                dealer.give(neighbour, request.packets)
                dealer.sent(request.priority == FIRST_COPY, self._driver.now())
        elif was_dealing and not any(map(self._is_busy, self.neighbours)):
            self._alarm.set(dealer.idle(self._driver.now()))
        for each in self.neighbours if dealer.dealing and not was_dealing else ():
            for waiting in [e for e in each.their_orders if e.priority != FIRST_COPY]:
                sender.decline(each, waiting.packets)
        if not chosen:
            return None
        self._send_update(chosen[0])  # which would otherwise wait behind the frame
        return chosen[0], chosen[2]

    def _is_busy(self, neighbour: InformedNeighbour) -> bool:
        """Whether a frame for it is using the uplink, or is being read from the disk."""
        if neighbour.sending:
            return self._driver.now() < neighbour.turn_ends
        return bool(neighbour.their_orders)

    def owes(self, neighbour: InformedNeighbour) -> bool:
        is_waiting = neighbour.their_orders or neighbour.promised or neighbour.sending
        return bool(is_waiting or self._relay.unpassed)

    # After each event.

    def act(self) -> None:
        self._orderer.act()
        if any(each.promised for each in self.neighbours):
            self._promises.review()

    def drained(self, neighbour: InformedNeighbour) -> None:
        self._orderer.drained(neighbour)
        self._sender.drained()

    def look_again(self) -> None:
        self._orderer.look_again()

    def flush(self) -> None:
        """Send the updates that are due. Call last of all."""
        self._sender.advertise()
        for neighbour in self.neighbours:
            self._send_update(neighbour)

    def _send_update(self, neighbour: InformedNeighbour) -> None:
        fields = neighbour.outbox
        if neighbour.greeted and neighbour.told_dealing != self._dealer.dealing:
            fields["dealing"] = neighbour.told_dealing = self._dealer.dealing
        if neighbour.told_mode != self._wishes.mode and neighbour.greeted:
            fields["compress"] = neighbour.told_mode = self._wishes.mode
        if neighbour.told_base and not self._wishes.old.based:
            fields["lost_base"], neighbour.told_base = True, False
        if fields and neighbour.told_meshed != self._promises.meshed:
            fields["meshed"] = neighbour.told_meshed = self._promises.meshed
        while fields:
            fields["ranks"] = self._sender.take_ranks(neighbour)
            if neighbour.untold_promises:
                fields["promises"], neighbour.untold_promises = neighbour.untold_promises, []
            self._driver.send(neighbour.link, messages.Update(**fields))
            fields.clear()
            if neighbour.untold:
                neighbour.send_ranks()

    # Suspects and stalls.

    def distrust(self, suspects: frozenset[bytes]) -> None:
        """These peers, and no others, seem to send bad packets."""
        for each in self.neighbours:
            for order in each.orders if each.suspect else ():
                while order.is_expected:
                    self._orderer.hurry(each, order)
            if each.link.holder and each.greeted and each.suspects_told != suspects:
                each.suspects_told = suspects
                names = tuple(sorted(suspects)[: limits.MAX_LINKS])
                self._driver.send(each.link, messages.Suspects(peer_ids=names))
        self._links_changed()

    def stalled(self, seconds: float) -> None:
        """Nothing has come for so long, or 0 if that is no stall yet.

        A neighbour that we count on may have stopped. On slow links it may just not be our turn.
        """
        latencies = [e.speed.latency for e in self.neighbours if e.link.near and e.speed.rate]
        is_stalled = seconds > limits.NEIGHBOURS * median_low(latencies or [0])
        if is_stalled or self._zones.is_cut_off:
            self._zones.is_cut_off = is_stalled
            self._links_changed()
