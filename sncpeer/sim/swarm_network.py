"""A network in virtual time, on which production peers run unchanged.

Each host has an uplink, a downlink and a CPU, which serve its links in turn, a packet at a time.
Frames arrive in order after a fixed delay, and a control message waits behind a frame on its link.
A link that is not read stops its sender. Disks take no time, and nor do control messages
unless the hosts share a machine's cores.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from random import Random
from typing import Any, TypeVar

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import PEER_ID_BYTES, Message
from sncpeer.protocol.frames import HEADER_BYTES, Data
from sncpeer.protocol.messages import Hello
from sncpeer.protocol.reasons import Reason
from sncpeer.sim import swarm_cores as costs
from sncpeer.sim.swarm_cores import Cores, Process
from sncpeer.swarm.encoder import Mix, Outgoing, Rows
from sncpeer.swarm.holding.cache import Cache
from sncpeer.swarm.holding.holdings import ContentInfo
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.contacts import FoundBy, KnownPeer
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.peer import TICK_SECONDS, Peer

T = TypeVar("T")
_HANDSHAKE_DELAYS = 5  # TCP, TLS and the dialler's Hello, in one-way trips
_OPERATIONS_PER_BYTE = 100  # in the field, that cost a CPU as much as moving one byte does


class Network:
    def __init__(self, content: ContentInfo, truth: Rows, delay: float, seed: int) -> None:
        """`truth` has a row for every packet of every segment."""
        self.content = content
        self.truth = truth
        self.delay = delay
        self.random = Random(seed)
        self.now = 0.0
        self.cores = Cores(self)
        self.crossed = 0  # packets from one zone to another
        self.hosts: dict[Address, Machine] = {}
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

    host: "Machine"
    link: Link
    far: "_End | None" = None
    unsent: list[Data | Message] = field(default_factory=list)  # a data frame, and what follows it
    unread: deque[Data | Message] = field(default_factory=deque)
    arrives_at: float = 0.0  # the last of what was sent
    blocked: bool = False  # its last frame has gone, and the other end has not read it
    cut: bool = False  # by a partition
    open: bool = True


@dataclass(slots=True)
class _Server:
    """Does one thing at a time, in the order of asking."""

    rate: float
    free_at: float = 0.0

    def serve(self, amount: float, now: float) -> float:
        """Returns when it will be done."""
        self.free_at = max(now, self.free_at) + amount / self.rate
        return self.free_at


class Machine:
    """A machine: the `Driver` of one peer. Subclasses may override `send` and `emit`."""

    def __init__(
        self,
        network: Network,
        uplink: float,
        *,
        downlink: float = math.inf,
        cpu: float = math.inf,
        holder: bool = False,
        zone: str = "",
        listens: bool = True,
        feedback: bool = True,
        schedule: str = "balanced",
        skipped: bytes = b"",
        streams: bool = False,
        **peer_options: Any,
    ) -> None:
        """Links are in bytes a second, and so is `cpu`, which counts those sent and received."""
        self.network = network
        self.listens = listens
        self._uplink, self._downlink, self._cpu = _Server(uplink), _Server(downlink), _Server(cpu)
        self._process = Process()
        self.address = Address(f"host{len(network.hosts)}", 1)
        network.hosts[self.address] = self
        self.side = 0  # hosts on different sides cannot reach each other
        self.started_at = self.died_at = self.finished_at = math.inf
        self.sent_packets = self.received_bytes = 0
        self.older = network.truth  # what `read_old` reads
        self.held = bytearray([holder]) * network.content.layout.blocks
        self.skipped, self.streams = skipped, streams
        self._options: dict[str, Any] = peer_options | {
            "schedule": schedule,
            "skipped": skipped,
            "streams": streams,
        }
        self._random = Random(network.random.getrandbits(64))
        self._ends: dict[Link, _End] = {}
        self.membership = Membership(
            self._random.randbytes(PEER_ID_BYTES),
            self._random,
            self.drop,
            zone=zone,
            informed=schedule != "paper",
            mute=not feedback,
        )

    @property
    def alive(self) -> bool:
        return self.started_at <= self.network.now < self.died_at

    def start(self, *known: "Machine") -> None:
        self.started_at = self.network.now
        content, cache = self.network.content, Cache(limits.WINDOW * limits.MAX_SEGMENT_BYTES)
        held, options = bytes(self.held), self._options
        self.peer = Peer(content, held, self.membership, cache, self, self._random, **options)
        for host in known:
            self.membership.book.learn((host.address,), FoundBy.GIVEN)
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

    def later(self, seconds: float, then: Callable[[], None]) -> Callable[[], None]:
        pending = [then]
        time = math.nextafter(self.network.now + seconds, math.inf)
        self.network.at(time, lambda: self._if_alive(*pending) if pending else None)
        return pending.clear

    def after_batch(self, then: Callable[[], None]) -> None:
        self._after(0, then)

    def busy(self) -> float:
        return self._process.busy(self.network.now)

    def secret(self, size: int) -> bytes:
        return self._random.randbytes(size)

    def send(self, link: Link, message: Message) -> None:
        if end := self._ends.get(link):
            end.unsent.append(message)
            if len(end.unsent) == 1:
                self._flush(end)

    def transmit(self, link: Link, frame: Outgoing) -> None:
        end, packets = self._ends[link], frame.packets
        end.unsent.append(self.emit(frame.data()))
        width = self.network.content.layout.width(frame.packing)
        size = width + (HEADER_BYTES + len(packets.coefficients or b"")) / packets.count
        # Decoding a packet costs about what mixing it did.
        inputs = len(packets.weights) / packets.count if isinstance(packets, Mix) else 0
        work = size + inputs * width / _OPERATIONS_PER_BYTE
        # The receiver's part is paid here too, since all share the same cores.
        each = 2 * width * (costs.BYTE + inputs * costs.MULTIPLICATION)
        self._after(costs.EVENT + packets.count * each, self._push, end, packets.count, size, work)

    def drop(self, link: Link, reason: Reason) -> None:
        if end := self._ends.get(link):
            self.network.at(self.network.now, self._close, end)

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        self._soon(lambda: then(job()))

    def read(self, block: int, into: Rows, then: Callable[[], None]) -> None:
        into[:] = self.network.truth[block * len(into) : (block + 1) * len(into)]
        self._soon(then)

    def read_old(self, block: int, into: Rows, then: Callable[[bool], None]) -> None:
        into[:] = self.older[block * len(into) : (block + 1) * len(into)]
        self._soon(partial(then, True))

    def write(self, block: int, rows: Rows, then: Callable[[], None]) -> None:
        def written() -> None:
            self.held[block] = 1
            then()
            if self.peer.complete:
                self.finished_at = min(self.finished_at, self.network.now)
            self._read_all()

        self._soon(written)

    # Links.

    def _after(self, seconds: float, action: Callable[..., None], *arguments: Any) -> None:
        """Once the cores have had so much time for us."""
        cores = self.network.cores
        if cores.count == math.inf:
            action(*arguments)
        else:
            cores.run(self._process, seconds, partial(self._if_alive, partial(action, *arguments)))

    def _soon(self, action: Callable[[], None]) -> None:
        self.network.at(self.network.now, self._if_alive, action)

    def _if_alive(self, action: Callable[[], None]) -> None:
        if self.alive:
            action()

    def _tick(self) -> None:
        if not self.alive:
            return
        network = self.network
        self.peer.tick()
        self._read_all()
        self._dial_more()
        network.at(network.now + TICK_SECONDS, self._tick)

    def _dial_more(self) -> None:
        network = self.network
        for entry in self.membership.dials(network.now):
            network.at(network.now + _HANDSHAKE_DELAYS * network.delay, self._dial, entry)

    def _hello(self, answering: Hello | None = None, refusal: str = "") -> Hello:
        return self.membership.hello((self.address,), 0, self.network.now, answering, refusal)

    def _dial(self, entry: KnownPeer) -> None:
        network, now = self.network, self.network.now
        far = network.hosts[entry.addresses[0]]
        silent = far.side != self.side or not far.listens
        if silent or not (self.alive and far.alive):
            wait = limits.HANDSHAKE_SECONDS if silent else 0
            network.at(now + wait, lambda: self.membership.dial_failed(entry, network.now))
            return
        theirs = far.membership.admit(hello := self._hello(), (self.address,), None, now)
        reply = far._hello(hello, theirs if isinstance(theirs, str) else "")
        ours = self.membership.admit(reply, (far.address,), entry, now)
        network.at(now, self._if_alive, self._dial_more)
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
            end.host._after(costs.LINK, lambda: None)

    def _push(self, end: _End, packets: int, size: float, work: float) -> None:
        if not end.open:
            return
        if packets:
            assert end.far is not None
            now, far = self.network.now, end.far.host
            self.sent_packets += 1
            far.received_bytes += round(size)
            self.network.crossed += not end.link.near
            left = max(self._uplink.serve(size, now), self._cpu.serve(work, now))
            taken = max(far._downlink.serve(size, now), far._cpu.serve(work, now))
            # Buffers on the way let the sender be a packet ahead.
            go_on, end.arrives_at = max(left, end.arrives_at), max(left, taken)
            self.network.at(go_on, self._push, end, packets - 1, size, work)
            return
        self._flush(end)
        assert end.far is not None
        end.blocked = bool(end.far.unread) or end.cut
        if not end.blocked:
            self.peer.drained(end.link)

    def _flush(self, end: _End) -> None:
        assert end.far is not None
        network, far = self.network, end.far.host
        if far.side != self.side and not end.cut:
            # The link falls silent, until both ends give it up.
            for each in (end, end.far):
                each.cut = True
                network.at(network.now + limits.SILENCE_SECONDS, each.host._close, each)
        for frame in () if end.cut else end.unsent:
            arrival = max(network.now, end.arrives_at) + network.delay
            network.at(arrival, far._after, costs.EVENT, far._arrive, end.far, frame)
        end.unsent.clear()

    def _arrive(self, end: _End, frame: Data | Message) -> None:
        end.unread.append(frame)
        if len(end.unread) == 1:
            self._read(end)

    def _read_all(self) -> None:
        for end in list(self._ends.values()):
            if end.unread:
                self._read(end)

    def _read(self, end: _End) -> None:
        while end.open and end.unread:
            frame = end.unread[0]
            if isinstance(frame, Data) and self.peer.must_wait(end.link, frame.segment):
                return
            end.unread.popleft()
            try:
                if isinstance(frame, Data):
                    self.peer.receive_data(end.link, frame)
                else:
                    self.peer.receive(end.link, frame)
            except ProtocolError as error:
                self.peer.ban(end.link, str(error))
        if (far := end.far) and far.blocked and not far.cut:
            far.blocked = False
            far.host.later(self.network.delay, lambda: far.host.peer.drained(far.link))

    def _close(self, end: _End) -> None:
        if not end.open:
            return
        assert end.far is not None
        end.open = False
        network = self.network
        del self._ends[end.link]
        self.membership.remove(end.link, network.now)
        if end.cut:
            self.membership.lost(end.link)
        if self.alive:
            self.peer.disconnect(end.link)
            self._dial_more()
        wait = network.delay if end.far.host.side == self.side else limits.SILENCE_SECONDS
        network.at(network.now + wait, end.far.host._close, end.far)
