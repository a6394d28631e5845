"""What the two schedules have in common: how a peer calls them, and what they know of anybody."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from random import Random
from typing import Generic, NamedTuple, TypeVar

from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Data
from sncpeer.protocol.messages import ChecksumRequest
from sncpeer.swarm.abuse import AbuseLimits
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.wishes import Wishes
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.window import Window


@dataclass(eq=False)
class Neighbour(ABC):
    """All that is known of the peer at the other end of a link. It goes when the link does."""

    link: Link
    abuse: AbuseLimits
    greeted: bool = False  # we have subscribed
    subscribed: bool = False  # and so has it
    sending: int = 0  # bytes in our frame to it that has yet to leave
    turn_ends: float = 0.0  # when that frame stops holding up others
    suspect: bool = False  # of sending bad packets
    warned_at: float = math.inf  # when we first told it so
    checksum_requests: dict[int, ChecksumRequest] = field(default_factory=dict)  # by segment

    @abstractmethod
    def has(self, segment: int) -> bool:
        """Whether it has all of the segment, and keeps it."""


N = TypeVar("N", bound=Neighbour)


class Context(NamedTuple):
    """What a peer gives its schedules to work with."""

    holdings: Holdings
    window: Window
    membership: Membership
    driver: Driver
    random: Random
    wishes: Wishes


class Part(Generic[N]):
    """A schedule, or a part of one. Its parts all share one list of neighbours."""

    def __init__(self, context: Context, neighbours: list[N]) -> None:
        self._holdings, self._window, self._membership, self._driver, self._random = context[:5]
        self._wishes = context.wishes
        self._layout, self._code = context.holdings.layout, context.holdings.code
        self._size = self._code.block_size  # in packets
        self.neighbours = neighbours


class Schedule(Part[N], ABC):
    """Decides what crosses its links. Blocks are numbered through the whole content."""

    @property
    def _has_all_links(self) -> bool:
        return 0 < len(self.neighbours) == len(self._membership.links)

    @abstractmethod
    def connect(self, link: Link) -> N: ...

    @abstractmethod
    def subscribe(self, neighbour: N) -> None:
        """It has the manifest, so tell it what we have."""

    @abstractmethod
    def disconnect(self, neighbour: N) -> None: ...

    @abstractmethod
    def hear(self, neighbour: N, message: Message) -> None:
        """Raises ProtocolError if the link should be dropped."""

    @abstractmethod
    def asked_at(self, neighbour: N, data: Data) -> float | None:
        """It had heard all that we said until this time, before it chose these packets.

        None means that we have refused them. Raises ProtocolError if it should not have sent them.
        """

    @abstractmethod
    def received(self, neighbour: N, data: Data, gained: int | None) -> None:
        """So many of the packets were new. None means that they were thrown away unread."""

    @abstractmethod
    def changed(self, segment: int, class_index: int) -> None:
        """What we can send of a class is more, or less, than it was."""

    @abstractmethod
    def retracted(self, segment: int) -> None:
        """Packets of the segment that we held have been thrown away."""

    @abstractmethod
    def release(self, block: int) -> None:
        """Free a verified block's memory, unless a neighbour may have a use for it."""

    @abstractmethod
    def warn(self, neighbour: N, segment: int) -> None:
        """Tell it that some of its packets were bad."""

    @abstractmethod
    def next_frame(self) -> tuple[N, Outgoing] | None:
        """A transmission opportunity, for any one neighbour that is not being sent to."""

    @abstractmethod
    def drained(self, neighbour: N) -> None:
        """Its frame has left."""

    @abstractmethod
    def owes(self, neighbour: N) -> bool:
        """Whether it is waiting for packets that it could hardly get elsewhere."""

    @abstractmethod
    def act(self) -> None:
        """Called after every event, to do what that has made possible."""
