"""What a peer knows of one neighbour.

The window is the neighbour's first few unfinished segments. A segment is finished when the
neighbour says so, or when this link alone has carried full rank: the latter needs no word from it.
"""

from dataclasses import dataclass, field

from sncpeer import limits
from sncpeer.protocol.messages import Terms
from sncpeer.swarm.ledger import Ledger

WANTED, DONE, SENT = 0, 1, 2


def first_wanted(states: bytearray) -> list[int]:
    """The window over a byte of state for each segment."""
    window: list[int] = []
    index = -1
    while len(window) < limits.WINDOW and (index := states.find(WANTED, index + 1)) >= 0:
        window.append(index)
    return window


@dataclass(eq=False, slots=True)
class Link:
    peer_id: bytes
    opened_at: float
    outgoing: bool
    holder: bool  # it had all of the content when the link was made
    ready: bool  # it has the manifest

    # Its subscription to us.
    terms: Terms | None = None
    states: bytearray = field(default_factory=bytearray)
    window: list[int] = field(default_factory=list)
    held: dict[int, bytes] = field(default_factory=dict)  # block maps, until a ledger takes them
    ledgers: dict[int, Ledger] = field(default_factory=dict)
    idle: bool = True  # there is nothing to send until it is woken
    rate: float = 0.0  # bytes a second that it has taken lately
    rated_at: float = 0.0

    # Our subscription to it.
    asked: Terms | None = None
    credit: float = 0.0  # innovative packets from it, fading with each segment
    useful_at: float = 0.0
    useless: int = 0  # packets since its last innovative one
    useless_from: int = 0  # the segment of the first of those
    discarded: set[int] = field(default_factory=set)  # segments that it must send afresh
    warned_at: float | None = None  # when we told it that it sends bad packets

    requests: float = 0.0  # a leaky bucket of its control messages
    unsubscribes: int = 0

    @property
    def complete(self) -> bool:
        """Whether it has said that it needs nothing."""
        if self.terms is None:
            return self.holder
        return not self.window and SENT not in self.states

    def has(self, segment: int) -> bool:
        return self.holder or DONE in self.states[segment : segment + 1]

    def mark(self, segment: int, state: int) -> None:
        self.states[segment] = state
        self.ledgers.pop(segment, None)
        self.held.pop(segment, None)
        self.window = first_wanted(self.states)
        for index in self.ledgers.keys() - set(self.window):
            del self.ledgers[index]
