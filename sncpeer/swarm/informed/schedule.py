"""The informed schedule as a peer calls it: messages in, updates and frames out."""

from collections.abc import Callable
from random import Random

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Data
from sncpeer.swarm import bits
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.encoder import Outgoing
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.informed import zones
from sncpeer.swarm.informed.buyer import Buyer
from sncpeer.swarm.informed.choice import Stock, Told
from sncpeer.swarm.informed.dealer import Dealer
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import Packets, State
from sncpeer.swarm.informed.supplier import ANOTHER_COPY, FIRST_COPY, Supplier
from sncpeer.swarm.integrity.conduct import Conduct
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.schedule import Schedule
from sncpeer.swarm.window import Window

_MAP_BLOCKS = 1 << 20  # in one message of bit maps


class InformedSchedule(Schedule[InformedNeighbour]):
    def __init__(
        self,
        holdings: Holdings,
        window: Window,
        membership: Membership,
        driver: Driver,
        random: Random,
        act: Callable[[], None],
    ) -> None:
        self.neighbours = []
        self._holdings = holdings
        self._layout = holdings.layout
        self._size = holdings.code.block_size
        self._window = window
        self._membership = membership
        self._driver = driver
        self._supplier = Supplier(holdings, self.neighbours, random, membership, window)
        self._dealer = Dealer(holdings, self.neighbours, random)
        self._buyer = Buyer(
            holdings, window, self.neighbours, self._supplier, membership, driver, random, act
        )
        self._tickets = [random.randrange(1, zones.NOBODY) for _ in range(limits.ZONE_SHARES)]
        self._claims: tuple[zones.Claim, ...] = ()
        self._is_cut_off = False

    # Links begin and end.

    def connect(self, link: Link) -> InformedNeighbour:
        layout = self._layout
        neighbour = InformedNeighbour(link, Conduct(layout), layout=layout, stock=Stock(self._size))
        neighbour.deals, neighbour.pace.frame = link.holder, max(1, self._window.frame // 4)
        self.neighbours.append(neighbour)
        return neighbour

    def subscribe(self, neighbour: InformedNeighbour) -> None:
        holdings, link = self._holdings, neighbour.link
        for first in range(0, self._layout.blocks, _MAP_BLOCKS):
            held, wanted = (
                bits.to_bytes(each >> first & bits.span(0, _MAP_BLOCKS))
                for each in (holdings.held, holdings.wanted)
            )
            self._driver.send(link, messages.Blocks(first=first, held=held, wanted=wanted))
        terms = messages.Terms(share=0)
        self._driver.send(link, messages.Subscribe(done=b"", terms=terms, streams=holdings.streams))
        neighbour.untold.update(self._buyer.begun)
        neighbour.told_dealing = True
        self._supplier.due[neighbour] = None
        if self._claims and link.near:
            neighbour.outbox["importers"] = list(self._claims)
        self._review_zone()

    def disconnect(self, neighbour: InformedNeighbour) -> None:
        self.neighbours.remove(neighbour)
        self._supplier.due.pop(neighbour, None)
        self._supplier.eager.pop(neighbour, None)
        self._supplier.drained()
        for order in neighbour.orders:
            self._buyer.recount(order.packets.block)
        self._links_changed()

    def _links_changed(self) -> None:
        self._review_deal()
        self._review_zone()
        self._buyer.look_again()

    def _review_deal(self) -> None:
        if not self._holdings.wanted and self._dealer.review():
            for each in self.neighbours:
                if each.was_refused:  # to be told again that we deal makes it ask again
                    each.was_refused, each.told_dealing = False, None
                    self._supplier.due[each] = None

    # Messages.

    def hear(self, neighbour: InformedNeighbour, message: Message) -> None:
        stock = neighbour.stock
        match message:
            case messages.Update():
                self._update(neighbour, message)
            case messages.Blocks():
                self._check(message.first)
                every = bits.span(0, self._layout.blocks)
                stock.held |= bits.from_bytes(message.held) << message.first & every
                stock.wanted |= bits.from_bytes(message.wanted) << message.first & every
                stock.clear()
            case messages.Subscribe():
                neighbour.streams = message.streams
                neighbour.pace.latency = 2 * (self._driver.now() - neighbour.link.opened_at)
                neighbour.link.complete = not stock.wanted
                self._links_changed()
            case messages.Suspects():
                neighbour.suspects = frozenset(message.peer_ids)
                self._review_deal()

    def _check(self, block: int) -> int:
        if block >= self._layout.blocks:
            raise ProtocolError("it named a block that does not exist")
        return block

    def _update(self, neighbour: InformedNeighbour, update: messages.Update) -> None:
        buyer, supplier, dealer = self._buyer, self._supplier, self._dealer
        for block, rank, members, sample in update.ranks:
            self._told(neighbour, self._check(block), Told(rank, bits.from_bytes(members), sample))
        for packets in map(Packets._make, update.orders):
            self._ordered(neighbour, packets)
        for packets in map(Packets._make, update.cancelled):
            supplier.decline(neighbour, packets)
        for packets in map(Packets._make, update.declined):
            buyer.declined(neighbour, packets)
        for request in update.offer_requests:
            supplier.say(neighbour, "offers", dealer.offer(neighbour, request))
        for packets in map(Packets._make, update.offers[: neighbour.offers_asked]):
            self._check(packets.block)
            buyer.offered(neighbour, packets)
        if update.dealing is not None:
            neighbour.deals, neighbour.refused_at = update.dealing, 0
        if update.importers and neighbour.link.near:
            neighbour.importers = update.importers
            self._review_zone()
        if update.shares is not None:
            neighbour.shares = update.shares
            supplier.due[neighbour] = None
        buyer.stale[neighbour] = None

    def _told(self, neighbour: InformedNeighbour, block: int, told: Told) -> None:
        stock, holdings, rank = neighbour.stock, self._holdings, told.rank
        is_odd = told.members.bit_count() not in (0, rank) or len(told.sample) % self._size
        if rank > self._size or told.members >> self._size or is_odd:
            raise ProtocolError("it told a rank that cannot be")
        if rank == self._size or len(stock.partial) < limits.MAX_PARTIAL_BLOCKS or not rank:
            stock.tell(block, told)
        if rank == self._size:
            neighbour.link.complete = not stock.wanted
            self._dealer.held(neighbour, block)
            self._buyer.overtaken(block)
            if holdings.verified[block]:
                stock.forget(block)
                if not any(each.stock.wanted >> block & 1 for each in self.neighbours):
                    holdings.release(block)

    def _ordered(self, neighbour: InformedNeighbour, packets: Packets) -> None:
        block = self._check(packets.block)
        offered = packets.members and not packets.members & ~neighbour.offered.get(block, 0)
        is_first = offered or block in self._buyer.unpassed
        self._supplier.take(neighbour, packets, FIRST_COPY if is_first else ANOTHER_COPY)

    # Packets.

    def asked_at(self, neighbour: InformedNeighbour, data: Data) -> float:
        if (order := self._buyer.find(neighbour, data)) is None:
            raise ProtocolError("it sent packets that were not ordered")
        return order.placed_at

    def received(self, neighbour: InformedNeighbour, data: Data, gained: int | None) -> None:
        if order := self._buyer.find(neighbour, data):
            self._buyer.answered(neighbour, order, data.dry, gained or 0)
            self._window.cover(sum([each.pace.in_flight for each in self.neighbours]))

    def changed(self, segment: int, class_index: int) -> None:
        if class_index >= self._layout.code.blocks:
            return
        block = segment * self._layout.code.blocks + class_index
        self._buyer.recount(block)
        self._supplier.changed(block)
        if self._holdings.verified[block]:
            for each in self.neighbours:
                each.stock.forget(block)
            if not self._holdings.wanted:
                self._links_changed()

    def retracted(self, segment: int) -> None:
        for block in self._layout.blocks_of(segment):
            self._buyer.passed_on(block, self._size)
        self._buyer.look_again()

    def warn(self, neighbour: InformedNeighbour, segment: int) -> None:
        warning = messages.Resubscribe(segment=segment, held=b"", polluted=True)
        self._driver.send(neighbour.link, warning)

    def next_frame(self) -> tuple[InformedNeighbour, Outgoing] | None:
        dealer, supplier = self._dealer, self._supplier
        was_dealing = dealer.dealing
        chosen = supplier.next_frame()
        if chosen:
            neighbour, request, _ = chosen
            self._buyer.passed_on(request.packets.block, request.packets.amount)
            if self._membership.holder:
                dealer.give(neighbour, request.packets)
                dealer.sent(request.priority == FIRST_COPY)
        elif was_dealing and not any(map(self._is_busy, self.neighbours)):
            dealer.ran_dry()
        if dealer.dealing != was_dealing:
            for each in self.neighbours:
                if each.greeted:
                    supplier.due[each] = None
                for waiting in list(each.requests) if dealer.dealing else ():
                    if waiting.priority != FIRST_COPY:
                        supplier.decline(each, waiting.packets)
        return (chosen[0], chosen[2]) if chosen else None

    def _is_busy(self, neighbour: InformedNeighbour) -> bool:
        """Whether a frame for it is using the uplink, or is being read from the disk."""
        if neighbour.sending:
            return self._driver.now() < neighbour.turn_ends
        return bool(neighbour.requests)

    def owes(self, neighbour: InformedNeighbour) -> bool:
        return bool(neighbour.requests or neighbour.sending or self._buyer.unpassed)

    # After each event.

    def act(self) -> None:
        self._buyer.act()

    def drained(self, neighbour: InformedNeighbour) -> None:
        self._buyer.drained(neighbour)
        self._supplier.drained()

    def look_again(self) -> None:
        self._buyer.look_again()

    def flush(self) -> None:
        self._supplier.advertise()
        due = self._supplier.due
        for neighbour in due:
            fields: dict[str, object] = dict(neighbour.outbox)
            neighbour.outbox.clear()
            if neighbour.untold:
                fields["ranks"] = self._supplier.ranks(neighbour)
            if neighbour.told_dealing != self._dealer.dealing:
                fields["dealing"] = neighbour.told_dealing = self._dealer.dealing
            self._driver.send(neighbour.link, messages.Update.model_validate(fields))
        due.clear()

    # Zones, suspects and stalls.

    def _review_zone(self) -> None:
        near = [each for each in self.neighbours if each.link.near and each.greeted]
        has_border = any(not each.link.near for each in self.neighbours)
        if not (has_border or self._claims or any(each.importers for each in near)):
            return
        holdings, tickets = self._holdings, self._tickets
        if holdings.streams or 1 in holdings.skipped or (holdings.wanted and not has_border):
            tickets = [zones.NOBODY] * limits.ZONE_SHARES
        elif not holdings.wanted:
            tickets = [zones.HOLDER] * limits.ZONE_SHARES
        claims = zones.lowest_claims(tickets, [each.importers for each in near if not each.suspect])
        if claims != self._claims:
            self._claims = claims
            for each in near:
                each.outbox["importers"] = list(claims)
                self._supplier.due[each] = None
            self._buyer.look_again()
        shares = zones.own_shares(claims, self._is_cut_off)
        self._buyer.imports = bits.repeat(shares, limits.ZONE_SHARES, self._layout.blocks)
        for each in self.neighbours:
            if each.greeted and not each.link.near and each.shares_told != shares:
                each.shares_told = each.outbox["shares"] = shares
                self._supplier.due[each] = None

    def distrust(self, suspects: frozenset[bytes]) -> None:
        """These peers, and no others, seem to send bad packets."""
        for each in self.neighbours:
            for order in each.orders if each.suspect else ():
                while order.state is not State.ABANDONED:
                    self._buyer.hurry(each, order)
            if each.link.holder and each.greeted and each.suspects_told != suspects:
                each.suspects_told = suspects
                names = tuple(sorted(suspects)[: limits.MAX_HOLDER_LINKS])
                self._driver.send(each.link, messages.Suspects(peer_ids=names))
        self._links_changed()

    def stalled(self, is_stalled: bool) -> None:
        """Nothing has come for seconds: a neighbour that we count on may have stopped."""
        if is_stalled or self._is_cut_off:
            self._is_cut_off = is_stalled
            self._links_changed()
