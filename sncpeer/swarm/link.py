"""One neighbour: who it is, and what it has said that it holds."""

from dataclasses import dataclass, field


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
    done: bytearray = field(default_factory=bytearray)  # a byte for each segment that it has
    held: dict[int, bytes] = field(default_factory=dict)  # bit maps of blocks in other segments
    rate: float = 0.0  # packets a second at which it says that it serves a link; 0 if unknown
    suspect: bool = False  # of sending bad packets
    useful_at: float = 0.0

    @property
    def complete(self) -> bool:
        return 0 not in self.done if self.subscribed else self.holder

    def has(self, segment: int) -> bool:
        return self.holder or (self.subscribed and bool(self.done[segment]))
