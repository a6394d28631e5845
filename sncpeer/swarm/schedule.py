"""Choosing the class at a transmission opportunity: the interface, and the paper's own rule."""

from collections.abc import Callable, Sequence
from random import Random
from typing import NamedTuple

from sncpeer.coding.code import Code
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import Link
from sncpeer.swarm.segment import Segment

Offer = tuple[Segment, Ledger]


class Choice(NamedTuple):
    segment: Segment
    ledger: Ledger
    class_index: int
    packets: int
    first: int | None = None  # send uncoded, from this member on
    first_hand: bool = False
    last: bool = False  # the link need not ask again until it is woken


class Schedule:
    """A schedule hears what the peer gains, and picks from what it can offer a link."""

    repeats = False  # whether it sends packets that the ledger knows to be dependent

    def __init__(
        self, code: Code, links: Sequence[Link], now: Callable[[], float], random: Random
    ) -> None:
        self._code = code
        self._links = links
        self._now = now
        self._random = random

    def choose(self, link: Link, offers: list[Offer], limit: int, loading: bool) -> Choice | None:
        """Pick up to `limit` packets. `offers` is what we hold of the link's window, oldest first.

        `loading` says that more of the window is on its way from disk.
        """
        raise NotImplementedError

    def gained(self, segment: Segment, class_index: int, count: int, dealt: bool) -> list[Link]:
        """A class has `count` new packets, or 0 if it was verified. Return the links concerned."""
        return list(self._links)

    def opened(self, link: Link, segment: Segment, ledger: Ledger) -> None:
        """A ledger is new."""

    def tick(self) -> list[Link]:
        """Time has passed. Return the links that this has given something to send."""
        return []

    def is_due(self, segment: Segment) -> bool:
        """Whether links that want the segment should look again as time passes."""
        return True


class PaperSchedule(Schedule):
    """Independent draws by p among the classes held, with no regard for what was sent before."""

    repeats = True

    def choose(self, link: Link, offers: list[Offer], limit: int, loading: bool) -> Choice | None:
        for segment, ledger in offers:
            held = [index for index, rank in enumerate(segment.ranks) if rank]
            if held and not self._is_futile(segment, ledger):
                (drawn,) = self._random.choices(held, [self._code.p[index] for index in held])
                return Choice(segment, ledger, drawn, 1)
        return None

    def _is_futile(self, segment: Segment, ledger: Ledger) -> bool:
        """The paper never stops, but a swarm that has lost its origin should fall silent."""
        blocks = range(self._code.blocks)
        return ledger.repeats >= self._code.k and all(
            ledger.room(block, segment.ranks[block]) <= 0 for block in blocks
        )
