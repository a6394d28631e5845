"""Choosing the class at a transmission opportunity: the interface, and the paper's own rule."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from sncpeer.coding.burst import Burst
from sncpeer.protocol.fields import Message
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.link import Link
from sncpeer.swarm.sending.debt import Run
from sncpeer.swarm.sending.outlet import Outlet


class Choice(NamedTuple):
    segment: Segment
    run: Run
    first_hand: bool = False  # the receiver is to pass these on


@dataclass(frozen=True)
class Surroundings:
    """What a schedule may look at, and use."""

    peer_id: bytes
    holdings: Holdings
    links: Sequence[Link]
    outlets: Mapping[Link, Outlet]  # of those that have subscribed
    driver: Driver
    random: Random
    wake: Callable[[Iterable[Outlet]], None]


class Schedule:
    """A schedule hears what happens to the peer, and picks from what it can offer a link."""

    exact = False  # whether it can send just what is asked for
    repeats = False  # whether it sends packets that the ledger knows to be dependent

    def __init__(self, world: Surroundings) -> None:
        self._world = world

    def choose(self, outlet: Outlet, limit: int) -> Choice | None:
        """Pick up to `limit` packets of one class."""
        raise NotImplementedError

    def has_more(self, outlet: Outlet) -> bool:
        """False spares the link a look that would find nothing."""
        return True

    def wanted(self) -> set[int]:
        """The segments that links are waiting for."""
        return {index for outlet in self._world.outlets.values() for index in outlet.window}

    def owes(self, link: Link) -> bool:
        """Whether the link has more to come than top-ups."""
        return False

    def gained(self, segment: Segment, burst: Burst, dealt: bool) -> None:
        """These packets are new, and may have been dealt to us."""
        self._world.wake(self._world.outlets.values())

    def verified(self, segment: Segment, blocks: list[int]) -> None:
        self._world.wake(self._world.outlets.values())

    def retract(self, index: int) -> None:
        """Packets of the segment have been thrown away."""

    def hear(self, outlet: Outlet, message: Message) -> None:
        """A neighbour has said something about what it wants."""

    def joined(self, index: int, name: bytes, foreign: bool) -> None:
        """We take part in this deal of a segment, perhaps from another zone."""

    def deal_ended(self, index: int, name: bytes | None) -> None:
        """We shall be dealt no more of the segment in that deal; with None, in any."""

    def forget(self, outlet: Outlet) -> None:
        """The link is gone."""

    def tick(self) -> None:
        """Time has passed."""


class PaperSchedule(Schedule):
    """Independent draws by p among the classes held, with no regard for what was sent before."""

    repeats = True

    def __init__(self, world: Surroundings) -> None:
        super().__init__(world)
        self._in_vain: dict[Outlet, int] = {}

    def choose(self, outlet: Outlet, limit: int) -> Choice | None:
        holdings = self._world.holdings
        p = holdings.layout.code.p
        for index in outlet.window:
            if segment := holdings.find(index, urgent=index == outlet.window[0]):
                held = [c for c in range(len(p)) if segment.rank(c)]
                if held and not self._is_futile(outlet, segment):
                    (drawn,) = self._world.random.choices(held, [p[c] for c in held])
                    return Choice(segment, Run(drawn, 1))
        return None

    def forget(self, outlet: Outlet) -> None:
        self._in_vain.pop(outlet, None)

    def _is_futile(self, outlet: Outlet, segment: Segment) -> bool:
        """The paper never stops, but a swarm that has lost its origin should fall silent."""
        ledger, code = outlet.ledger(segment.index), segment.code
        news = any(ledger.room(block, segment.rank(block)) > 0 for block in range(code.blocks))
        self._in_vain[outlet] = 0 if news else self._in_vain.get(outlet, 0) + 1
        return self._in_vain[outlet] > code.k
