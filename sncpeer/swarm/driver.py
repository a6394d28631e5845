"""What a peer needs from the world. The node and the simulator each provide it.

Only `after_batch` may call back into the peer before it returns. Any other `then` runs later, on
the thread that owns the peer.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from sncpeer.protocol.fields import Message
from sncpeer.protocol.reasons import Reason
from sncpeer.swarm.encoder import Outgoing, Rows
from sncpeer.swarm.link import Link

T = TypeVar("T")


class Driver(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never goes back."""

    def later(self, seconds: float, then: Callable[[], None]) -> Callable[[], None]:
        """Call once so much time has passed, unless the result is called first."""

    def after_batch(self, then: Callable[[], None]) -> None:
        """Call once the events that are waiting have been handled. If none is, that may be now."""

    def busy(self) -> float:
        """Seconds so far for which the thread that owns the peer has had work to do."""

    def secret(self, size: int) -> bytes:
        """Random bytes that no neighbour can predict."""

    def send(self, link: Link, message: Message) -> None:
        """Queue a control message behind whatever the link has already taken."""

    def transmit(self, link: Link, frame: Outgoing) -> None:
        """Send packets, and call `Peer.drained` when the link could take more."""

    def drop(self, link: Link, reason: Reason) -> None:
        """Close a link, and report that later through `Peer.disconnect`."""

    def work(self, job: Callable[[], T], then: Callable[[T], None]) -> None:
        """Run arithmetic where it holds up nothing else."""

    def read(self, block: int, into: Rows, then: Callable[[], None]) -> None:
        """Fetch a verified block from disk, with its padding zeroed."""

    def read_old(self, block: int, into: Rows, then: Callable[[bool], None]) -> None:
        """Fetch what `OldPackets` has of a block: its base, or some of its own packets.

        `then` is told whether those are still as they were.
        """

    def write(self, block: int, rows: Rows, then: Callable[[], None]) -> None:
        """Put a verified block on disk."""


class Alarm:
    """Calls an action at the time that it was last set for."""

    def __init__(self, driver: Driver, action: Callable[[], None]) -> None:
        self._driver = driver
        self._action = action
        self._cancel: Callable[[], None] = lambda: None
        self.time = math.inf

    def set(self, time: float) -> None:
        if time != self.time:
            self._cancel()
            self.time = time
            if time < math.inf:
                self._cancel = self._driver.later(time - self._driver.now(), self._ring)

    def _ring(self) -> None:
        self.time = math.inf
        self._action()
