"""One peer of one swarm: the single entrance for everything that happens to it."""

import math
from random import Random
from typing import Any

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import UNCODED, Data, Header
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.protocol.packing import AUTO, NEVER, Mode
from sncpeer.protocol.reasons import Reason
from sncpeer.swarm.blind.schedule import BlindSchedule
from sncpeer.swarm.claims.gossip import ClaimGossip
from sncpeer.swarm.claims.reader import SourceReader
from sncpeer.swarm.claims.table import ClaimTable
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Outgoing, Rows, flat
from sncpeer.swarm.holding.cache import Cache
from sncpeer.swarm.holding.counts import PeerCounts
from sncpeer.swarm.holding.holdings import ContentInfo, Holdings
from sncpeer.swarm.holding.packer import Packer
from sncpeer.swarm.holding.receiver import Receiver
from sncpeer.swarm.holding.segment import Arrival, Segment
from sncpeer.swarm.holding.wishes import Wishes
from sncpeer.swarm.informed.schedule import InformedSchedule
from sncpeer.swarm.integrity.checksum_server import ChecksumServer
from sncpeer.swarm.integrity.pollution import PollutionCheck
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.schedule import Context, Neighbour, Schedule
from sncpeer.swarm.uplink import Uplink
from sncpeer.swarm.window import Window

SCHEDULES = ("balanced", "paper")
TICK_SECONDS = 0.25  # between looks for what has stalled; nothing that is sent waits for one


class Peer:
    def __init__(
        self,
        content: ContentInfo,
        held: bytes,
        membership: Membership,
        cache: Cache,
        driver: Driver,
        random: Random,
        *,
        schedule: str = "balanced",
        inactivation: bool = True,
        window: int = limits.MAX_WINDOW,
        skipped: bytes = b"",
        streams: bool = False,
        compress: Mode = AUTO,
        old: OldPackets | None = None,
        claims: ClaimTable | None = None,
        reads_all: bool = False,
    ) -> None:
        """`held` has a byte for each block of the content, set if it is verified and on disk.

        `skipped` has one for each segment, set if it is not wanted. A peer that `streams` writes
        its blocks in order, and cannot read them back. `window` is the most segments' worth that
        it may ever have open. Content from a URL has `claims`, and a peer that `reads_all` of that
        itself counts as a holder from the start.
        """
        self.layout = content.layout
        self.neighbours: dict[Link, Neighbour] = {}
        self.trouble = ""  # what a neighbour last said keeps it from sending, since our last gain
        self.hung_at = -math.inf  # when one that has what we lack last said that its disk hangs
        self._membership = membership
        self._driver = driver
        self._will_act = False
        holdings = self._holdings = Holdings(
            content, held, skipped, streams, cache, driver, self._loaded
        )
        self.window = Window(holdings, driver, window)
        self._to_read = holdings.wanted * reads_all
        holdings.wanted &= ~self._to_read
        wishes = self._wishes = Wishes(compress if content.codec else NEVER, old or OldPackets())
        self._packer = Packer(holdings, wishes, cache, driver, self.act)
        self._receiver = Receiver(holdings, wishes, self._packer, driver, self, inactivation)
        final = holdings.held | holdings.wanted | self._to_read
        self.counts = PeerCounts(holdings, self._receiver, final.bit_count())
        context = Context(holdings, self.window, membership, driver, random, wishes)
        self._informed = InformedSchedule(context, self._packer, self._receiver, self.act)
        self._blind = BlindSchedule(context, schedule == "paper")
        self._schedules: list[Schedule[Any]] = [self._informed, self._blind]
        self._uplink = Uplink(self.layout, self._next_frame, driver, self.act)
        self._pollution = PollutionCheck(context, self._receiver, self.neighbours, self)
        self._checksum_server = ChecksumServer(
            context, self.neighbours.values(), self._pollution.lend
        )
        self._gossip = gossip = ClaimGossip(context, claims) if claims else None
        self.reader: SourceReader | None = None
        if gossip:
            unpassed = self._informed.unpassed
            self.reader = SourceReader(
                context, gossip, self.neighbours.values(), unpassed, self.act
            )
        self._crossed_bytes = 0  # of payloads, either way
        self._ticked_at = self._told_of_disk_at = driver.now()
        self._keeps_all = not (streams or 1 in skipped)
        self._suspects: frozenset[bytes] = frozenset()
        membership.ready = True
        self._update_membership()

    # How it stands.

    @property
    def complete(self) -> bool:
        """Whether all that is wanted is verified and written."""
        return self._receiver.complete and not self._to_read

    @property
    def gained_at(self) -> float:
        resting = self._receiver.busy or not self.window.granted  # neither is a stall
        return self._driver.now() if resting else self._receiver.gained_at

    @property
    def polluted_at(self) -> float | None:
        return self._pollution.bad_at

    @property
    def verified_at(self) -> float:
        return self._receiver.verified_at

    @property
    def has_base(self) -> bool:
        return bool(self._wishes.old.based)

    def peek(self, block: int) -> Rows | None:
        """A verified block, if it is in memory. Any thread may call this."""
        return self._holdings.peek(block)

    def owes(self) -> bool:
        """Whether a neighbour is waiting for packets that we have yet to pass on."""
        return any(self._schedule(link).owes(each) for link, each in self.neighbours.items())

    # What its driver tells it.

    def connect(self, link: Link) -> None:
        neighbour = self.neighbours[link] = self._schedule(link).connect(link)
        self._subscribe(neighbour)
        self.act()

    def disconnect(self, link: Link) -> None:
        if neighbour := self.neighbours.pop(link, None):
            self._uplink.lost(neighbour)
            if self._gossip:
                self._gossip.disconnect(link)
            self._schedule(link).disconnect(neighbour)
            if not self.neighbours:
                self._packer.release_all()
                self._holdings.release_all()
            self.act()

    def close(self) -> None:
        """Let go of all packets now, rather than whenever the collector finds our cycles."""
        self._holdings.open.clear()
        self._holdings.pinned.clear()
        self._packer.release_all()
        self._holdings.release_all()

    def resize(self, segments: int) -> int:
        """Keep at most so many segments' worth open from now on. Returns how many still are."""
        if segments != self.window.granted:
            self._receiver.gained_at = self.gained_at
            self.window.granted = segments
            self._informed.look_again()
        begun = [each for each in self._holdings.open.values() if each.classes]
        for segment in sorted(begun, key=lambda each: each.rank):
            if self._segments_held() > segments:
                self._receiver.restart(segment, [])
        self.act()
        return self._segments_held()

    def _segments_held(self) -> int:
        holdings, code = self._holdings, self.layout.code
        packets = sum(min(segment.rank, code.k) for segment in holdings.open.values())
        return math.ceil((packets + len(holdings.pinned) * code.block_size) / code.k)

    def drained(self, link: Link) -> None:
        """The frame that was last given to `Driver.transmit` for this link has left."""
        if neighbour := self.neighbours.get(link):
            if not self._holdings.wanted:
                self.window.count_frame()
            self._packer.sent(neighbour.sending)
            self._crossed_bytes += neighbour.sending
            self._uplink.drained(neighbour)
            self._schedule(link).drained(neighbour)
            self.act()

    def must_wait(self, link: Link, segment: int) -> bool:
        """Whether a link should stop being read, as it has sent packets ahead of our window."""
        if link.informed or self._holdings.done[segment] or self.window.takes(segment):
            return False
        return self._receiver.busy or (self._membership.mute and not self._is_stalled())

    def arriving(self) -> None:
        """Another packet's worth of a long frame has come, so a slow link is not a stall."""
        self._receiver.gained_at = self._driver.now()

    def buffer_for(self, header: Header) -> memoryview | None:
        """Where to read a frame that is a whole block, so that it need never be copied."""
        is_block = header.kind == UNCODED and header.packets == self.layout.code.block_size
        return flat(self._holdings.blank()) if is_block and not header.packing else None

    def receive_data(self, link: Link, data: Data) -> None:
        """Raises ProtocolError if the link should be dropped."""
        neighbour, schedule, now = self.neighbours[link], self._schedule(link), self._driver.now()
        count = data.burst.count
        block = data.segment * self.layout.code.blocks + data.burst.class_index
        if data.packing and not link.informed:
            raise ProtocolError("it sent packed packets unasked")
        self.window.count_frame()
        self.counts.add(data)
        self._crossed_bytes += count * self.layout.width(data.packing)
        asked_at = schedule.asked_at(neighbour, data)
        gained: int | None = None
        if asked_at is None:
            pass
        elif self._holdings.done[data.segment]:
            gained = 0
        elif link.informed and not self._receiver.fits(block, data.packing):
            self._wishes.has_met_conflict = True
        elif self.window.granted if link.informed else self.window.takes(data.segment):
            segment = self._receiver.open(data.segment)
            is_warned = asked_at > neighbour.warned_at
            arrival = Arrival(link, data.burst, data.checked, is_warned, now, data.packing)
            if self._pollution.admits(segment, arrival):
                gained = self._receiver.add(segment, arrival)
        schedule.received(neighbour, data, gained)
        if gained:
            link.useful_at, self.trouble = now, ""
        # What a blind link pushes can make the answer to an order useless, through nobody's fault.
        ordered = link.informed and not self._blind.neighbours
        if gained is not None and not neighbour.abuse.sent(count, gained, ordered):
            self.ban(link, "it sends only useless packets")
        self.act()

    def supply(self, block: int, rows: Rows, digest: bytes) -> None:
        """A block that `reader` has asked for, and still wants, has come from the source."""
        assert self.reader is not None
        self.reader.supplied(block, digest)
        if not self._to_read:  # a seeder deals instead
            self._informed.brought(block)
        self._to_read &= ~(1 << block)
        self._receiver.supply(block, rows)
        self.act()

    def read_ended(self, blocks: list[int]) -> None:
        assert self.reader is not None
        self.reader.ended(blocks)
        self.act()

    def receive(self, link: Link, message: Message) -> None:
        """Act on a control message. Raises ProtocolError if the link should be dropped."""
        neighbour = self.neighbours[link]
        neighbour.abuse.said(message, link.informed, neighbour.subscribed)
        match message:
            case messages.Update():
                pass
            case messages.Claims() if self._gossip:
                self._gossip.hear(link, message)
                self._subscribe(neighbour)
            case messages.Peers():
                self._membership.hear(message, self._driver.now())
            case messages.ChecksumRequest():
                if message.borrow:
                    self._pollution.alarm()
                self._checksum_server.request(neighbour, message)
            case messages.Checksums():
                self._pollution.answered(link, message)
                self._checksum_server.serve()
            case messages.Subscribe():
                neighbour.subscribed = link.ready = True
                self._subscribe(neighbour)
            case messages.Resubscribe(polluted=True):
                self._pollution.alarm()
            case messages.Trouble():
                self.trouble = message.cause
                if message.cause == "hung" and any(
                    map(neighbour.has, self._holdings.unfinished(1))
                ):
                    self.hung_at = self._driver.now()
        self._schedule(link).hear(neighbour, message)
        self.act()

    def tick(self) -> None:
        """Call every TICK_SECONDS."""
        now, membership, stalled = self._driver.now(), self._membership, self._is_stalled()
        elapsed, self._ticked_at = now - self._ticked_at, now
        membership.needy = stalled or self._pollution.needs_holder
        for neighbour in self.neighbours.values():
            neighbour.abuse.rest(elapsed)
        self._informed.stalled(now - self.gained_at if stalled else 0)
        if stalled:
            self._blind.stalled(self.gained_at, now)
        for link, message in () if membership.mute else membership.gossip(now):
            self._driver.send(link, message)
        if self._holdings.hangs and now - self._told_of_disk_at > limits.STALL_SECONDS:
            self._told_of_disk_at = now
            for link in self.neighbours:
                self._driver.send(link, messages.Trouble(cause="hung"))
        if self.reader:
            self.reader.tick(self._crossed_bytes)
        self._pollution.tick()
        self._checksum_server.serve()
        self.review_suspects()
        self.act()

    # What its own parts tell it.

    def act(self) -> None:
        """Something has happened. What follows from it is done once for a batch of events."""
        if not self._will_act:
            self._will_act = True
            self._driver.after_batch(self._act)

    def _act(self) -> None:
        self._will_act = False
        if self._gossip and self.reader:
            self.reader.act()
            self._gossip.flush()
        self._informed.act()
        self._blind.act()
        self._uplink.fill()
        self._informed.flush()
        if not self._holdings.wanted:
            self._update_membership()
            for link in [link for link in self.neighbours if link.complete]:
                self._membership.dismiss(link, Reason("complete"), self._driver.now())

    def changed(self, segment: int, class_index: int) -> None:
        self._informed.changed(segment, class_index)
        self._blind.changed(segment, class_index)

    def retracted(self, segment: int) -> None:
        self._informed.retracted(segment)
        self._blind.retracted(segment)

    def determined(self, segment: int) -> None:
        self._blind.unsubscribe(segment)

    def decoded(self, segment: Segment) -> None:
        self._pollution.review(segment)
        self._checksum_server.serve()

    def written(self, block: int) -> None:
        self._informed.release(block)
        self._blind.release(block)
        self.act()

    def warn(self, link: Link, segment: int) -> None:
        self._schedule(link).warn(self.neighbours[link], segment)

    def ban(self, link: Link, reason: str) -> None:
        self._membership.ban(link, reason, self._driver.now())
        self.review_suspects()

    def review_suspects(self) -> None:
        suspects = self._membership.banned(self._driver.now())
        suspects |= {link.peer_id for link, each in self.neighbours.items() if each.suspect}
        if suspects != self._suspects:
            self._suspects = suspects
            self._informed.distrust(suspects)

    def _schedule(self, link: Link) -> Schedule[Any]:
        return self._informed if link.informed else self._blind

    def _next_frame(self) -> tuple[Neighbour, Outgoing] | None:
        """The schedules take turns. A holder has just one copy to give, for the larger party."""
        first, second = self._schedules
        if not second.neighbours:
            return first.next_frame()
        if self._membership.holder:
            self._schedules.sort(key=lambda each: -len(each.neighbours))
        else:
            self._schedules.reverse()
        return self._schedules[0].next_frame() or self._schedules[1].next_frame()

    def _subscribe(self, neighbour: Neighbour) -> None:
        if neighbour.link.ready and not neighbour.greeted:
            if self._gossip and not self._gossip.greet(neighbour.link):
                return
            if self._holdings.wanted and not neighbour.link.informed:
                self._receiver.want_all_plain(keeps_known=False)  # as that is all that it sends
            neighbour.greeted = True
            self._schedule(neighbour.link).subscribe(neighbour)

    def _loaded(self) -> None:
        self._blind.wake()
        self.act()

    def _update_membership(self) -> None:
        self._membership.sated = self.complete or bool(self._to_read)
        self._membership.finishing = not (self._holdings.wanted or self._membership.sated)
        self._membership.holder = self._membership.sated and self._keeps_all

    def _is_stalled(self) -> bool:
        is_late = self._driver.now() - self.gained_at > limits.STALL_SECONDS
        return is_late and not (self.complete or self._to_read)
