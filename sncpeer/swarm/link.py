"""One neighbour: who it is, and what it has said that it holds."""

import math
from dataclasses import dataclass, field
from statistics import fmean

# Longer than a round trip and a frame. What ends within this time is not worth moving elsewhere.
PATIENCE_SECONDS = 0.3

# How a neighbour stands with a segment.
WANTED = 0
GAINED = 1  # from this swarm, which shows how far its crowd has got
BROUGHT = 2  # from its own disk: an older version, an earlier run, or zeros
SKIPPED = 3  # it neither has it nor wants it


@dataclass(eq=False, slots=True, weakref_slot=True)
class Link:
    peer_id: bytes
    opened_at: float
    outgoing: bool
    holder: bool  # it had all of the content when the link was made
    ready: bool  # it has the manifest
    exact: bool  # both ends send only what is asked for; otherwise both go by the clock
    mute: bool  # it says nothing after subscribing
    zone: str
    near: bool  # it is in our zone

    subscribed: bool = False
    done: bytearray = field(default_factory=bytearray)  # how it stands with each segment
    streams: bool = False  # it keeps no segment that it has finished
    held: dict[int, bytes] = field(default_factory=dict)  # bit maps of blocks in other segments
    rate: float = 0.0  # packets a second at which it says that it serves a link; 0 if unknown
    intake: float = math.inf  # packets a second that it takes at most, over all of its links
    deals: bool = False  # it is a holder, or has dealt to us all the same
    suspect: bool = False  # of sending bad packets
    useful_at: float = 0.0

    @property
    def complete(self) -> bool:
        """Whether it wants nothing more."""
        return WANTED not in self.done if self.subscribed else self.holder

    def has(self, segment: int) -> bool:
        return self.holder or (self.subscribed and self.done[segment] in (GAINED, BROUGHT))

    def brought(self, segment: int) -> bool:
        return self.holder or (self.subscribed and self.done[segment] == BROUGHT)

    def wants(self, segment: int) -> bool:
        return not (self.holder or (self.subscribed and self.done[segment]))


def paces(links: list[Link]) -> list[float]:
    """A link that has not told its pace counts as an average one."""
    usual = fmean([link.rate for link in links if link.rate] or [1])
    return [link.rate or usual for link in links]
