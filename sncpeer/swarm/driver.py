"""What a peer needs from the world. The node and the simulator each provide it.

No method may call back into the peer before it returns: `then` always runs later, on the thread
that owns the peer.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from sncpeer.protocol.fields import Message
from sncpeer.protocol.messages import ChecksumRequest, Checksums, Subscribe
from sncpeer.swarm.holding.segment import Rows
from sncpeer.swarm.link import Link

T = TypeVar("T")


class Driver(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never goes back."""

    def secret(self, size: int) -> bytes:
        """Random bytes that no neighbour can predict."""

    def send(self, link: Link, message: Message) -> None:
        """Queue a control message behind whatever the link has already taken."""

    def wake(self, link: Link) -> None:
        """An idle link may have something to send: ask `Peer.next_packets` when it is writable."""

    def drop(self, link: Link, reason: str) -> None:
        """Close a link, and report that later through `Peer.disconnect`."""

    def release(self, segment: int) -> None:
        """The segment leaves memory: a frame of it on a slow link must not keep it there."""

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        """Run arithmetic where it holds up nothing else."""

    def read(self, segment: int, into: Rows, then: Callable[[Rows], None]) -> None:
        """Fetch a segment's verified blocks from disk, as k rows with the padding zeroed."""

    def write(self, runs: list[tuple[int, Rows]], then: Callable[[], None]) -> None:
        """Put runs of whole verified blocks on disk, each given with its first block."""


class Muted:
    """A driver through which nothing is said but subscriptions, unless there is pollution."""

    def __init__(self, driver: Driver) -> None:
        self._send = driver.send
        self.now, self.secret = driver.now, driver.secret
        self.wake, self.drop, self.release = driver.wake, driver.drop, driver.release
        self.work, self.read, self.write = driver.work, driver.read, driver.write

    def send(self, link: Link, message: Message) -> None:
        if isinstance(message, (Subscribe, ChecksumRequest, Checksums)):
            self._send(link, message)
