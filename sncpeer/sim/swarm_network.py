"""A network in virtual time, on which production peers run unchanged.

Only uplinks are scarce. Each serves its links in turn, a packet at a time, and a link chooses its
next frame when its last one has left. Frames on a link arrive in order after a fixed delay.
Arithmetic, disks and control messages take no time.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import Any, TypeVar

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol.address import Address
from sncpeer.protocol.frames import Data
from sncpeer.protocol.messages import PEER_ID_BYTES, Hello, Message
from sncpeer.swarm.contacts import Entry, Source
from sncpeer.swarm.holdings import Content
from sncpeer.swarm.link import Link
from sncpeer.swarm.membership import Membership
from sncpeer.swarm.peer import TICK_SECONDS, Peer
from sncpeer.swarm.segment import Rows
from sncpeer.swarm.shelf import Shelf

T = TypeVar("T")
_HANDSHAKE_DELAYS = 5  # TCP, TLS and the dialler's Hello, in one-way trips


class Network:
    def __init__(self, content: Content, truth: Rows, delay: float, seed: int) -> None:
        """`truth` has a row for every packet of every segment."""
        self.content = content
        self.truth = truth
        self.delay = delay
        self.random = Random(seed)
        self.now = 0.0
        self.hosts: dict[Address, Host] = {}
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, until: float) -> None:
        events = self._events
        while events and events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        self.now = until


@dataclass(eq=False, slots=True)
class _End:
    """One host's end of a connection."""

    host: "Host"
    link: Link
    far: "_End | None" = None
    unsent: list[Data | Message] = field(default_factory=list)  # a data frame, and what follows it
    cut: bool = False  # by a partition
    sending: bool = False
    open: bool = True


class Host:
    """A machine: the `Driver` of one peer. Subclasses may override `send` and `emit`."""

    def __init__(
        self, network: Network, uplink: float, *, holder: bool = False, **options: Any
    ) -> None:
        """`uplink` is in bytes a second. `options` are the `Peer`'s."""
        self.network = network
        self.uplink = uplink
        self.address = Address(f"host{len(network.hosts)}", 1)
        network.hosts[self.address] = self
        self.side = 0  # hosts on different sides cannot reach each other
        self.started_at = self.died_at = self.finished_at = math.inf
        self.sent_packets = 0
        self.held = bytearray([holder]) * network.content.layout.blocks
        self._options = options
        self._random = Random(network.random.getrandbits(64))
        self._ends: dict[Link, _End] = {}
        self._free_at = 0.0
        self.membership = Membership(self._random.randbytes(PEER_ID_BYTES), self._random, self.drop)

    @property
    def alive(self) -> bool:
        return self.started_at <= self.network.now < self.died_at

    def start(self, *known: "Host") -> None:
        self.started_at = self.network.now
        shelf = Shelf(limits.RESIDENT_SEGMENTS * limits.MAX_SEGMENT_BYTES)
        if 0 in self.held:
            shelf.reserved = limits.OPEN_SEGMENTS * self.network.content.layout.segment_bytes
        content, held = self.network.content, bytes(self.held)
        self.peer = Peer(content, held, self.membership, shelf, self, self._random, **self._options)
        for host in known:
            self.membership.book.learn((host.address,), Source.GIVEN)
        self._tick()

    def kill(self) -> None:
        self.died_at = min(self.died_at, self.network.now)
        for end in list(self._ends.values()):
            self._close(end)

    def emit(self, data: Data) -> Data:
        return data

    # The Driver.

    def now(self) -> float:
        return self.network.now

    def secret(self, size: int) -> bytes:
        return self._random.randbytes(size)

    def send(self, link: Link, message: Message) -> None:
        if end := self._ends.get(link):
            end.unsent.append(message)
            if len(end.unsent) == 1:
                self._flush(end)

    def wake(self, link: Link) -> None:
        end = self._ends.get(link)
        if end and not end.sending:
            end.sending = True
            self.network.at(self.network.now, self._pull, end)

    def drop(self, link: Link, reason: str) -> None:
        if end := self._ends.get(link):
            self.network.at(self.network.now, self._close, end)

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        self._soon(lambda: then(job()))

    def read(self, segment: int, into: Rows, then: Callable[[Rows], None]) -> None:
        k = self.network.content.layout.code.k
        into[:] = self.network.truth[segment * k : (segment + 1) * k]
        self._soon(lambda: then(into))

    def write(self, first_block: int, rows: Rows, then: Callable[[], None]) -> None:
        def written() -> None:
            blocks = len(rows) // self.network.content.layout.code.block_size
            self.held[first_block : first_block + blocks] = b"\1" * blocks
            then()
            if self.peer.complete:
                self.finished_at = min(self.finished_at, self.network.now)

        self._soon(written)

    # Links.

    def _soon(self, action: Callable[[], None]) -> None:
        self.network.at(self.network.now, lambda: action() if self.alive else None)

    def _tick(self) -> None:
        if not self.alive:
            return
        network = self.network
        self.peer.tick()
        for entry in self.membership.dials(network.now):
            network.at(network.now + _HANDSHAKE_DELAYS * network.delay, self._dial, entry)
        network.at(network.now + TICK_SECONDS, self._tick)

    def _hello(self, refusal: str = "") -> Hello:
        return self.membership.hello((self.address,), 0, self.network.now, refusal)

    def _dial(self, entry: Entry) -> None:
        network, now = self.network, self.network.now
        far = network.hosts[entry.addresses[0]]
        if not (self.alive and far.alive and far.side == self.side):
            wait = limits.HANDSHAKE_SECONDS if far.side != self.side else 0
            network.at(now + wait, lambda: self.membership.dial_failed(entry, network.now))
            return
        theirs = far.membership.admit(self._hello(), (self.address,), None, now)
        reply = far._hello(theirs if isinstance(theirs, str) else "")
        ours = self.membership.admit(reply, (far.address,), entry, now)
        if isinstance(theirs, str):
            return
        if isinstance(ours, str):
            far.membership.remove(theirs, now)
            return
        near_end, far_end = _End(self, ours), _End(far, theirs)
        near_end.far, far_end.far = far_end, near_end
        for end in (near_end, far_end):
            end.host._ends[end.link] = end
            end.host.peer.connect(end.link)

    def _pull(self, end: _End) -> None:
        outgoing = self.peer.next_packets(end.link) if end.open else None
        if outgoing is None:
            end.sending = False
            return
        data = self.emit(outgoing.data())
        end.unsent.append(data)
        size = outgoing.frame_bytes(self.network.content.layout.packet_bytes)
        self._push(end, data.burst.count, size / data.burst.count / self.uplink)

    def _push(self, end: _End, packets: int, seconds_each: float) -> None:
        if not end.open:
            return
        if packets:
            self.sent_packets += 1
            self._free_at = max(self.network.now, self._free_at) + seconds_each
            self.network.at(self._free_at, self._push, end, packets - 1, seconds_each)
            return
        self._flush(end)
        if not end.cut:
            self._pull(end)

    def _flush(self, end: _End) -> None:
        assert end.far is not None
        network = self.network
        if end.far.host.side != self.side and not end.cut:
            # The link falls silent, until both ends give it up.
            for each in (end, end.far):
                each.cut = True
                network.at(network.now + limits.SILENCE_SECONDS, each.host._close, each)
        for frame in () if end.cut else end.unsent:
            network.at(network.now + network.delay, end.far.host._arrive, end.far, frame)
        end.unsent.clear()

    def _arrive(self, end: _End, frame: Data | Message) -> None:
        if not end.open:
            return
        if isinstance(frame, Data):
            if self.peer.must_wait(frame.segment):
                self.network.at(self.network.now, self._arrive, end, frame)
            else:
                self.peer.receive_data(end.link, frame)
            return
        try:
            self.peer.receive(end.link, frame)
        except ProtocolError:
            self._close(end)

    def _close(self, end: _End) -> None:
        if not end.open:
            return
        assert end.far is not None
        end.open = False
        network = self.network
        del self._ends[end.link]
        self.membership.remove(end.link, network.now)
        self.peer.disconnect(end.link)
        wait = network.delay if end.far.host.side == self.side else limits.SILENCE_SECONDS
        network.at(network.now + wait, end.far.host._close, end.far)
