"""One peer of one swarm: the single entrance for everything that happens to it."""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from sncpeer import limits
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import CODED, Data, Header
from sncpeer.swarm.driver import Driver, Muted
from sncpeer.swarm.holding.holdings import Content, Holdings
from sncpeer.swarm.holding.shelf import Shelf
from sncpeer.swarm.integrity.conduct import Conduct
from sncpeer.swarm.integrity.guard import Guard
from sncpeer.swarm.integrity.notary import Notary
from sncpeer.swarm.link import BROUGHT, GAINED, SKIPPED, WANTED, Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.receiving.receiver import Receiver
from sncpeer.swarm.receiving.reception import Arrival
from sncpeer.swarm.sending.sender import Outgoing, Sender

TICK_SECONDS = 0.1
_LEAST_PACE = 1e-3  # packets a second; we divide by it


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
        window: int = limits.WINDOW,
        skipped: bytes = b"",
        streams: bool = False,
        intake: float = 0,
    ) -> None:
        """`held` has a byte for each block of the content, set if it is verified and on disk.

        `skipped` has one for each segment, set if it is not wanted. A peer that `streams` writes
        its blocks in order, and cannot read them back. `intake` is its download limit, if it has
        one, in bytes a second.
        """
        self.layout = content.layout
        self.links: list[Link] = []
        self.received_packets = 0
        self.trouble = ""  # what a neighbour last said keeps it from sending, since our last gain
        self.hung_at = -math.inf  # when one that has what we lack last said that its disk hangs
        self._membership = membership
        self._driver = driver = Muted(driver) if membership.mute else driver
        self._conduct: dict[Link, Conduct] = {}
        self._holdings = Holdings(content, held, skipped, streams, shelf, driver, self._loaded)
        self._sender = Sender(
            self._holdings, membership.peer_id, self.links, driver, schedule, random
        )
        self._receiver: Receiver = Receiver(
            self._holdings,
            self._sender,
            self.links,
            membership,
            driver,
            random,
            width=window,
            intake=min(intake / self.layout.packet_bytes, 1e12),
            inactivation=inactivation,
            decoded=lambda reception: self._guard.review(reception),
        )
        self._guard: Guard = Guard(self._receiver, self.links, driver, random, self._ban)
        self._notary = Notary(self._holdings, driver, self._guard.lend)
        self._ticked_at = self._hung_up_at = self._told_of_disk_at = driver.now()
        self._first_rank = self._rank()
        self._keeps_all = not (streams or 1 in skipped)
        self._reads_ahead = False
        membership.ready = True
        self._update_membership()

    @property
    def complete(self) -> bool:
        """Whether all that is wanted is verified and written."""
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
        return self._bytes(self._rank())

    def wanted_bytes(self) -> int:
        """What `rank_bytes` will be in the end."""
        return self._bytes(self._holdings.wanted_blocks * self.layout.code.block_size)

    def owes(self) -> bool:
        """Whether a neighbour is waiting for packets that we have yet to pass on."""
        return any(map(self._sender.schedule.owes, self.links))

    def _bytes(self, packets: int) -> int:
        layout = self.layout
        return layout.size * packets // max(1, layout.blocks * layout.code.block_size)

    def _rank(self) -> int:
        size = self.layout.code.block_size
        packets = self._holdings.verified_blocks * size
        for reception in self._receiver.receptions.values():
            if missing := reception.segment.missing:
                packets += max(0, missing * size - max(1, reception.lacking))
        return packets

    def gaps(self) -> list[Gap]:
        """What the open segments lack."""
        return [
            Gap(index, max(1, reception.lacking), reception.segment.missing)
            for index, reception in sorted(self._receiver.receptions.items())
            if reception.segment.missing
        ]

    def connect(self, link: Link) -> None:
        self.links.append(link)
        self._conduct[link] = Conduct(self.layout)
        self._receiver.subscribe()

    def disconnect(self, link: Link) -> None:
        """Nothing may write to a buffer from `place` after this."""
        if link in self.links:
            self.links.remove(link)
            del self._conduct[link]
            self._sender.forget(link)
            self._notary.forget(link)
            self._receiver.forget(link)
            self._receiver.subscribe()

    def read_ahead(self) -> None:
        """Have the first segment in memory for whoever asks first, if others are to follow it."""
        if self.layout.segments > 1:
            self._reads_ahead = True
            self._holdings.find(0, urgent=False)

    def close(self) -> None:
        """Let go of all segments now, rather than whenever the collector finds our cycles."""
        self._receiver.receptions.clear()
        self._receiver.asker.book.clear()
        self._holdings.close()

    def resize(self, slots: int) -> int:
        """Keep at most so many segments open from now on. Returns how many still are."""
        self._receiver.resize(slots)
        self._guard.forget_closed()
        return len(self._receiver.receptions)

    def next_packets(
        self, link: Link, free_since: float, most: int = limits.MAX_K, waited: float = 0
    ) -> Outgoing | None:
        """The link can take a frame of about `most` packets, and has been able to since then.

        `waited` is the seconds that it has just stood in line for the uplink.
        """
        return self._sender.next_packets(link, free_since, most, waited)

    def must_wait(self, segment: int) -> bool:
        """Whether a link should stop being read, as it has sent packets ahead of our window."""
        if not self._receiver.awaits(segment):
            return False
        return self._receiver.busy or (self._membership.mute and not self._is_stalled())

    def place(self, link: Link, header: Header) -> memoryview | None:
        """Where to read this frame's body to, if it can go straight to its place in the segment."""
        reception = self._receiver.receptions.get(header.value)
        if header.kind == CODED or reception is None or self._guard.is_wary(header.value):
            return None
        return reception.place(link, header.class_index, header.first, header.packets)

    def receive_data(self, link: Link, data: Data) -> None:
        index, count, now = data.segment, data.burst.count, self._driver.now()
        self.received_packets += count
        reception = self._receiver.receptions.get(index)
        arrival = Arrival(link, data.burst, data.checked, now)
        gained = 0
        if self._receiver.awaits(index):
            self._receiver.discard(link, index)
        elif reception and not reception.solved and self._guard.admits(index, arrival):
            gained = self._receiver.add(reception, arrival, data.first_hand)
        elif reception:
            reception.placed(link)
        if orders := self._receiver.asker.book.get(index):
            orders.received(link, count, gained, now)
            self._receiver.asker.book.flows[link].add(count, now)
        if gained:
            link.useful_at, self.trouble = now, ""
        if not self._conduct[link].sent(index, count, gained):
            self._ban(link, "it sends only useless packets")

    def receive(self, link: Link, message: Message) -> None:
        """Act on a control message. Raises ProtocolError if the link should be dropped."""
        self._conduct[link].said(link, message)
        asker = self._receiver.asker
        match message:
            case messages.Peers():
                self._membership.hear(message, self._driver.now())
            case messages.ChecksumRequest():
                if message.borrow:
                    self._guard.alarm()
                self._notary.request(link, message)
            case messages.Checksums():
                self._guard.answered(link, message)
                self._notary.serve()
            case messages.Paid():
                asker.paid(link, message.segment)
            case messages.Subscribe():
                link.subscribed = link.ready = True
                link.done, link.streams = _standing(message, self.layout.segments), message.streams
                link.intake = max(message.intake, _LEAST_PACE) if message.intake else math.inf
                link.held = dict(message.held)
                front = min(message.front, self.layout.segments)
                asker.sources.front = max(asker.sources.front, front)
                self._receiver.subscribe()
            case messages.Unsubscribe():
                link.done[message.segment] = SKIPPED if link.streams else GAINED
                link.held.pop(message.segment, None)
            case messages.Resubscribe():
                link.done[message.segment] = WANTED
                if len(link.held) < 2 * limits.MAX_PARTIAL_SEGMENTS or message.segment in link.held:
                    link.held[message.segment] = message.held
                if message.polluted:
                    self._guard.alarm()
            case messages.Join():
                asker.sources.overhear(link, message)
            case messages.Trouble():
                self.trouble = message.cause
                if message.cause == "hung" and link.deals:
                    self.hung_at = self._driver.now()
            case messages.Pace():
                link.rate = message.rate and max(message.rate, _LEAST_PACE)
        if link.subscribed:
            self._sender.hear(link, message)
        if isinstance(message, messages.Subscribe):
            self._receiver.fill_window()
        elif isinstance(message, messages.Unsubscribe) and message.segment in asker.book:
            asker.review(asker.book[message.segment])

    def tick(self) -> None:
        """Call every TICK_SECONDS."""
        now, membership = self._driver.now(), self._membership
        elapsed, self._ticked_at = now - self._ticked_at, now
        self._update_membership()
        complete, stalled = membership.sated, self._is_stalled()
        membership.needy = stalled or self._guard.needs_holder
        for link in self.links:
            self._conduct[link].rest(elapsed)
            if complete and (link.complete or self._has_served_mutely(link)):
                membership.dismiss(link, "complete", now)
        for reception in self._receiver.receptions.values():
            for link in reception.obstructors(now):
                membership.dismiss(link, "it is too slow", now)
        for index in list(self._receiver.receptions) if stalled else ():
            self._receiver.ask_again(index)
        if stalled and membership.mute and self.links:
            self._start_afresh(now)
        for link, message in membership.gossip(now):
            self._driver.send(link, message)
        if self._holdings.hangs and now - self._told_of_disk_at > limits.STALL_SECONDS:
            self._told_of_disk_at = now
            for link in self.links:
                self._driver.send(link, messages.Trouble(cause="hung"))
        self._guard.tick()
        self._receiver.tick()
        self._notary.serve()
        self._sender.tick()
        wanted = self._sender.schedule.wanted() | self._notary.segments
        if wanted or not self._reads_ahead:
            self._reads_ahead = False
            self._holdings.keep_only(wanted)

    def _update_membership(self) -> None:
        self._membership.sated = self.complete
        self._membership.finishing = self._receiver.has_all and not self.complete
        self._membership.holder = self._membership.sated and self._keeps_all

    def _is_stalled(self) -> bool:
        return not self.complete and self._driver.now() - self.gained_at > limits.STALL_SECONDS

    def _has_served_mutely(self, link: Link) -> bool:
        """Hanging up is the only way in which a mute peer can stop a link's packets."""
        old = self._membership.mute and link.opened_at < self.verified_at
        return old and not self._sender.schedule.owes(link)

    def _start_afresh(self, now: float) -> None:
        """A sender's window may be far past ours, and only a new subscription brings it back."""
        if now - self._hung_up_at > 2 * limits.STALL_SECONDS:
            self._hung_up_at = now
            link = min(self.links, key=lambda link: (not link.holder, link.opened_at))
            self._membership.dismiss(link, "starting afresh", now)

    def _loaded(self) -> None:
        self._notary.serve()
        self._sender.wake(self._sender.outlets.values())

    def _ban(self, link: Link, reason: str) -> None:
        self._membership.ban(link, reason, self._driver.now())


def _standing(subscription: messages.Subscribe, segments: int) -> bytearray:
    done, brought, skipped = (
        np.frombuffer(messages.unpack_bits(bits, segments), np.bool_)
        for bits in (subscription.done, subscription.brought, subscription.skipped)
    )
    standing = np.select([~done, skipped, brought], [WANTED, SKIPPED, BROUGHT], GAINED)
    return bytearray(standing.astype(np.uint8).data)
