"""All that is known of the peer at the other end of a blind link.

A segment is finished on the link when the neighbour says so, when its own packets show it, or when
this link alone has carried full rank, which needs nothing from it at all.
"""

from collections import deque
from dataclasses import dataclass, field

from sncpeer import limits
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.messages import Terms, unpack_bits
from sncpeer.swarm.blind.ledger import Ledger
from sncpeer.swarm.holding.holdings import first_unset
from sncpeer.swarm.schedule import Neighbour

_MOST_LEDGERS = 4 * limits.WINDOW  # to forget one costs bytes at worst
_MOST_RUNS = 1024


@dataclass(eq=False, kw_only=True)
class BlindNeighbour(Neighbour):
    layout: Layout
    stored: bytes  # a byte for each segment, set if we were done with it when the link was made

    # What it has said.
    terms: Terms = field(default_factory=lambda: Terms(share=1))
    kept: bytearray = field(default_factory=bytearray)  # segments that it has, and can send
    done: bytearray = field(default_factory=bytearray)  # segments that it does not want
    held: dict[int, bytes] = field(default_factory=dict)  # bit maps of blocks in other segments
    streams: bool = False

    # What we send it.
    finished: bytearray = field(default_factory=bytearray)
    window: list[int] = field(default_factory=list)  # the first segments that are not
    ledgers: dict[int, Ledger] = field(default_factory=dict)
    shows_progress: bool = False  # its packets do, so we know how far it has got
    reached: int = 0  # else: the segment up to which we take it to have got
    idle: bool = False  # we found nothing to send it, and nothing has changed since
    in_vain: int = 0  # packets in a row that were sure to be useless
    # Packets that were dealt to us and that it has yet to get: a block, the first, how many.
    first_hand: deque[tuple[int, int, int]] = field(
        default_factory=lambda: deque(maxlen=_MOST_RUNS)
    )

    # What it sends us.
    terms_told: Terms | None = None
    discarded: set[int] = field(default_factory=set)  # segments that it must send afresh
    last_segment: int | None = None  # of its latest frame
    last_frame_at: float = 0.0
    too_late: int = 0  # packets in a row of segments that we had finished

    def has(self, segment: int) -> bool:
        return self.link.holder or (self.subscribed and bool(self.kept[segment]))

    def ledger(self, index: int) -> Ledger:
        ledger = self.ledgers.get(index)
        if ledger is None:
            if len(self.ledgers) >= _MOST_LEDGERS:
                del self.ledgers[next(each for each in self.ledgers if each not in self.window)]
            code = self.layout.code
            held = unpack_bits(self.held.get(index, b""), len(self.layout.blocks_of(index)))
            ledger = self.ledgers[index] = Ledger(code, held.ljust(code.blocks, b"\1"))
        return ledger

    def mark(self, index: int, finished: bool) -> None:
        """Either way, all that was known of the segment is forgotten."""
        self.finished[index] = finished
        self.ledgers.pop(index, None)
        self.slide()

    def slide(self) -> None:
        self.window, self.idle = first_unset(self.finished, limits.WINDOW), False

    def may_take(self, index: int) -> bool:
        """One that says nothing stops reading what comes too soon, and so may be sent it."""
        if self.finished[index]:
            return False
        return index in self.window or (self.link.mute and index < self.reached + limits.WINDOW)
