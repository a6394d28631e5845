"""The sending half of a peer, and the paper's loop: choose a class, mix it, push the packets.

Nothing is queued. Packets are chosen at the moment that their link can take them, and are entered
in the link's ledger at once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from random import Random

from sncpeer.coding.burst import Burst
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import HEADER_BYTES, Data, max_burst, max_run
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import Mix, Segment
from sncpeer.swarm.link import Link
from sncpeer.swarm.sending.balanced import BalancedSchedule
from sncpeer.swarm.sending.outlet import Outlet
from sncpeer.swarm.sending.schedule import Choice, PaperSchedule, Schedule, Surroundings

SCHEDULES: dict[str, type[Schedule]] = {"balanced": BalancedSchedule, "paper": PaperSchedule}
_DRAWS = 4  # a useful mix fails one time in 256, so this many failures mean that there is none


@dataclass(slots=True)
class Outgoing:
    """Chosen packets. A `Mix` still needs its arithmetic done, which any thread may do."""

    segment: int
    packets: Mix | Burst
    first_hand: bool
    checked: bool
    rate: float  # of the link, in packets a second
    fill: float  # the part of the link's turn that they use up
    last: bool

    def frame_bytes(self, packet_bytes: int) -> int:
        coefficients = len(self.packets.coefficients or b"")
        return HEADER_BYTES + self.packets.count * packet_bytes + coefficients

    def data(self, burst: Burst) -> Data:
        return Data(self.segment, burst, self.first_hand, self.checked)


class Sender:
    def __init__(
        self,
        holdings: Holdings,
        peer_id: bytes,
        links: Sequence[Link],
        driver: Driver,
        schedule: str,
        random: Random,
    ) -> None:
        self._holdings = holdings
        self._driver = driver
        self._random = random
        self._longest = max_burst(holdings.layout, 0), max_run(holdings.layout)
        self.outlets: dict[Link, Outlet] = {}
        self.schedule = SCHEDULES[schedule](
            Surroundings(peer_id, holdings, links, self.outlets, driver, random, self.wake)
        )

    def next_packets(
        self, link: Link, free_since: float, most: int, waited: float
    ) -> Outgoing | None:
        """A transmission opportunity. After None or the last, the link idles until woken."""
        if (outlet := self.outlets.get(link)) is None:
            return None
        now = self._driver.now()
        outlet.drained(min(free_since, now))
        while full := [i for i in outlet.window if not outlet.ledger(i).lacking]:
            outlet.mark(full[0], True)
        limit = min(most, outlet.frame_packets, self._longest[link.exact])
        while choice := self.schedule.choose(outlet, limit):
            if packets := self._encode(outlet, choice):
                segment = choice.segment
                self._holdings.used(segment.index)
                outlet.took(packets.count, now - waited)
                checked = segment.vouches_for(choice.run.class_index)
                last = outlet.idle = not self.schedule.has_more(outlet)
                fill = 1 if choice.first_hand else packets.count / limit
                return Outgoing(
                    segment.index, packets, choice.first_hand, checked, outlet.rate, fill, last
                )
        outlet.idle = True
        return None

    def _encode(self, outlet: Outlet, choice: Choice) -> Mix | Burst | None:
        """Settle the coefficients of a choice, and enter them in the ledger."""
        segment, (class_index, count, first, made), _ = choice
        ledger = outlet.ledger(segment.index)
        if made or first is not None:
            if burst := made or segment.uncoded(class_index, first or 0, count):
                ledger.note(burst)
            return burst
        if not (rank := segment.rank(class_index)):
            return None
        count = min(count, max_burst(self._holdings.layout, class_index))
        for _ in range(_DRAWS):
            mix = segment.mix(class_index, count, self._random)
            new = ledger.note_rows(class_index, mix.coefficients)
            if new and len(new) < count:
                mix.keep(new)
            if new or self.schedule.repeats:
                return mix
        ledger.spent[class_index] = rank
        return None

    def hear(self, link: Link, message: Message) -> None:
        if isinstance(message, messages.Subscribe):
            self.outlets[link] = Outlet(link, self._holdings.layout, message.terms)
        outlet = self.outlets[link]
        match message:
            case messages.Terms():
                outlet.terms = message
            case messages.Unsubscribe() | messages.Resubscribe():
                outlet.mark(message.segment, isinstance(message, messages.Unsubscribe))
        self.schedule.hear(outlet, message)
        if not link.exact:
            self.wake((outlet,))

    def forget(self, link: Link) -> None:
        if outlet := self.outlets.pop(link, None):
            self.schedule.forget(outlet)

    def supplied(self, link: Link, segment: Segment, burst: Burst) -> None:
        """The neighbour sent us these, so it has them."""
        outlet = self.outlets.get(link)
        if outlet and (segment.index in outlet.ledgers or segment.index in outlet.window):
            outlet.ledger(segment.index).note(burst)

    def retract(self, index: int) -> None:
        """Some of what we sent of this segment may have been bad, so no ledger of it holds."""
        for link, outlet in self.outlets.items():
            outlet.mark(index, not link.wants(index))
        self.schedule.retract(index)

    def tick(self) -> None:
        self.schedule.tick()
        self.wake(outlet for outlet in self.outlets.values() if outlet.window)

    def wake(self, outlets: Iterable[Outlet]) -> None:
        for outlet in outlets:
            if outlet.idle:
                outlet.idle = False
                self._driver.wake(outlet.link)
