"""One peer of one swarm: the single entrance for everything that happens to it."""

from random import Random
from typing import NamedTuple

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.frames import Data
from sncpeer.swarm import shares
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.guard import Guard
from sncpeer.swarm.holdings import Content, Holdings
from sncpeer.swarm.link import DONE, Link
from sncpeer.swarm.membership import Membership
from sncpeer.swarm.notary import Notary
from sncpeer.swarm.receiver import Receiver
from sncpeer.swarm.reception import Arrival
from sncpeer.swarm.sender import Outgoing, Sender
from sncpeer.swarm.shelf import Shelf

TICK_SECONDS = 0.1
_SETTLE_SECONDS = 0.25  # to wait for a second link before calling the first our only source
_GOSSIP_SECONDS = (0.2, 10.0)  # between peer lists, doubling from the first to the second
_REQUESTS_EARNED = 8  # by each segment that a neighbour finishes


class Gap(NamedTuple):
    segment: int
    packets: int  # at least this many are missing
    blocks: int  # that are not verified


class Peer:
    def __init__(
        self,
        content: Content,
        held: bytes,
        membership: Membership,
        shelf: Shelf,
        driver: Driver,
        random: Random,
        *,
        schedule: str = "balanced",
        inactivation: bool = True,
    ) -> None:
        """`held` has a byte for each block of the content, set if it is verified and on disk."""
        self.layout = content.layout
        self.links: list[Link] = []
        self.received_packets = 0
        self._membership = membership
        self._driver = driver
        self._holdings = Holdings(content, held, shelf, driver, self._loaded)
        self._sender = Sender(self._holdings, self.links, driver, schedule, random)
        self._receiver: Receiver = Receiver(
            self._holdings,
            self._sender,
            self.links,
            driver,
            inactivation,
            lambda reception: self._guard.review(reception),
        )
        self._guard: Guard = Guard(self._receiver, self.links, driver, random, self._ban)
        self._notary = Notary(self._holdings, driver)
        self._ticked_at = self._gossip_at = driver.now()
        self._gossip_gap, self._gossiped = _GOSSIP_SECONDS[0], 0
        self._receiver.fill_window()
        self._first_rank = self._rank()
        membership.ready, membership.holder = True, self.complete

    @property
    def complete(self) -> bool:
        """Whether all of the content is verified and written."""
        return self._receiver.complete

    @property
    def gained_at(self) -> float:
        return self._driver.now() if self._receiver.busy else self._receiver.gained_at

    @property
    def polluted_at(self) -> float | None:
        return self._guard.bad_at

    @property
    def verified_at(self) -> float:
        return self._receiver.verified_at

    @property
    def needed_packets(self) -> int:
        """The fewest packets that could have brought us from where we began to where we are."""
        return self._rank() - self._first_rank

    def rank_bytes(self) -> int:
        """The content held, counting packets that cannot be decoded yet."""
        layout = self.layout
        return layout.size * self._rank() // max(1, layout.blocks * layout.code.block_size)

    def _rank(self) -> int:
        code = self.layout.code
        packets = self._holdings.verified_blocks * code.block_size
        for reception in self._receiver.receptions.values():
            if missing := reception.segment.missing:
                lacking = max(1, code.k - reception.rank)
                packets += max(0, missing * code.block_size - lacking)
        return packets

    def gaps(self) -> list[Gap]:
        """What the open segments lack."""
        return [
            Gap(index, max(1, self.layout.code.k - reception.rank), reception.segment.missing)
            for index, reception in sorted(self._receiver.receptions.items())
            if reception.segment.missing
        ]

    def connect(self, link: Link) -> None:
        shares.welcome(link, self.links)
        self.links.append(link)
        self._subscribe()

    def disconnect(self, link: Link) -> None:
        if link in self.links:
            self.links.remove(link)
            link.ledgers.clear()
            self._notary.forget(link)
            self._receiver.revise()

    def close(self) -> None:
        """Let go of all segments now, rather than whenever the collector finds our cycles."""
        self._receiver.receptions.clear()
        self._holdings.close()

    def next_packets(self, link: Link) -> Outgoing | None:
        return self._sender.next_packets(link)

    def must_wait(self, segment: int) -> bool:
        """Whether a link should stop being read, as its next packets are ahead of our own work."""
        return self._receiver.awaits(segment) and self._receiver.busy

    def receive_data(self, link: Link, data: Data) -> None:
        self.received_packets += data.burst.count
        reception = self._receiver.receptions.get(data.segment)
        arrival = Arrival(link, data.burst, data.checked, self._driver.now())
        gained = 0
        if self._receiver.awaits(data.segment):
            if len(link.discarded) < limits.MAX_PARTIAL_SEGMENTS:
                link.discarded.add(data.segment)
        elif reception and not reception.solved and self._guard.admits(data.segment, arrival):
            gained = self._receiver.add(reception, arrival, data.first_hand)
        if gained:
            link.credit += gained
            link.useful_at, link.useless = self._driver.now(), 0
            return
        if not link.useless:
            link.useless_from = data.segment
        link.useless += data.burst.count
        code = self.layout.code
        # Neither schedule lets this many go in vain, even over a whole window.
        flood = link.useless > limits.WINDOW * (sum(code.sizes) + code.k)
        trickle = link.useless > code.k / 4 and data.segment > link.useless_from + limits.WINDOW
        if flood or trickle:
            self._ban(link, "it sends only useless packets")

    def receive(self, link: Link, message: messages.Message) -> None:
        """Act on a control message. Raises ProtocolError if the link should be dropped."""
        link.requests += 1
        if link.requests > limits.REQUEST_BURST:
            raise ProtocolError("it sends too many messages")
        if getattr(message, "segment", -1) >= self.layout.segments:
            raise ProtocolError("it named a segment that does not exist")
        match message:
            case messages.KeepAlive():
                link.requests -= 1  # they pile up while we are not reading
            case messages.Peers():
                self._membership.hear(message)
            case messages.Subscribe():
                self._sender.subscribe(link, message)
                link.ready = True
                self._subscribe()
                self._receiver.revise()
            case messages.ChecksumRequest():
                self._notary.request(link, message)
            case messages.Checksums():
                self._guard.answered(link, message)
            case messages.Terms() if link.terms:
                link.terms = message
            case messages.Unsubscribe() if link.terms:
                link.unsubscribes += 1
                if link.unsubscribes <= self.layout.segments:
                    link.requests -= _REQUESTS_EARNED
                link.mark(message.segment, DONE)
                self._tidy()
            case messages.Resubscribe() if link.terms:
                self._sender.resubscribe(link, message)
                if message.polluted:
                    self._guard.alarm()
            case _:
                raise ProtocolError(f"it sent {type(message).__name__} out of turn")
        if not isinstance(message, messages.KeepAlive):
            self._sender.wake((link,))

    def tick(self) -> None:
        """Call every TICK_SECONDS."""
        now, membership = self._driver.now(), self._membership
        elapsed, self._ticked_at = now - self._ticked_at, now
        complete = membership.holder = self.complete
        stalled = not complete and now - self.gained_at > limits.STALL_SECONDS
        membership.needy = stalled or self._guard.needs_holder
        for link in self.links:
            link.requests = max(0.0, link.requests - elapsed * limits.REQUESTS_PER_SECOND)
            if complete and link.complete:
                membership.dismiss(link, "complete", now)
            elif stalled:
                for index in link.discarded & self._receiver.receptions.keys():
                    self._receiver.resubscribe(link, index)
        self._subscribe()
        self._gossip(now)
        self._guard.tick()
        self._receiver.tick()
        self._notary.serve()
        self._sender.tick()
        self._tidy()

    def _subscribe(self) -> None:
        new = [link for link in self.links if link.ready and link.asked is None]
        if not new:
            return
        if len(self.links) == 1 and not self.complete:
            young = self._driver.now() - new[0].opened_at < _SETTLE_SECONDS
            if young and self._membership.expects_more():
                return
        self._receiver.subscribe(new)

    def _gossip(self, now: float) -> None:
        book = self._membership.book
        news = book.meetings != self._gossiped
        if now < self._gossip_at + (self._gossip_gap if news else _GOSSIP_SECONDS[1]):
            return
        self._gossip_gap = min(2 * self._gossip_gap, _GOSSIP_SECONDS[1])
        self._gossip_at, self._gossiped = now, book.meetings
        for link in self.links:
            if not link.ready:
                continue  # it is not reading yet, and would get them all at once
            contacts = book.sample(self._membership.links, now)
            self._driver.send(link, messages.Peers.model_construct(contacts=contacts))

    def _tidy(self) -> None:
        wanted = {index for link in self.links for index in link.window}
        self._holdings.keep_only(wanted | self._notary.segments)

    def _loaded(self) -> None:
        self._notary.serve()
        self._sender.wake(self.links)

    def _ban(self, link: Link, reason: str) -> None:
        self._membership.ban(link, reason, self._driver.now())
