"""The sending half of a peer: subscriptions in, packets out.

Nothing is queued. A packet is chosen at the moment that its link can take it, and is entered in
the link's ledger at once.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from random import Random

from sncpeer.coding.burst import Burst, unit_rows
from sncpeer.errors import ProtocolError
from sncpeer.protocol.frames import HEADER_BYTES, Data, max_burst
from sncpeer.protocol.messages import Resubscribe, Subscribe, unpack_bits
from sncpeer.swarm.balanced import BalancedSchedule
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holdings import Holdings
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import SENT, WANTED, Link, first_wanted
from sncpeer.swarm.schedule import Choice, Offer, PaperSchedule, Schedule
from sncpeer.swarm.segment import Mix, Segment

SCHEDULES: dict[str, type[Schedule]] = {"balanced": BalancedSchedule, "paper": PaperSchedule}
# A frame costs about the same to handle whatever it holds, and one pass over a class can make
# several packets. So a frame carries as many as are due, up to this much of its link's time.
_BURST_SECONDS = 0.25
_RATE_SECONDS = 0.5  # over which a link's rate is taken
_DRAWS = 4  # a useful mix fails one time in 256, so this many failures mean that there is none


@dataclass(slots=True)
class Outgoing:
    """Chosen packets. `data()` does their arithmetic, and may run on any thread."""

    segment: int
    packets: Mix | Burst
    first_hand: bool
    checked: bool

    @property
    def cost(self) -> int:
        """Field operations."""
        return (
            len(self.packets.weights) * self.packets.width if isinstance(self.packets, Mix) else 0
        )

    def frame_bytes(self, packet_bytes: int) -> int:
        coefficients = len(self.packets.coefficients or b"")
        return HEADER_BYTES + self.packets.count * packet_bytes + coefficients

    def data(self) -> Data:
        burst = self.packets.burst() if isinstance(self.packets, Mix) else self.packets
        return Data(self.segment, burst, self.first_hand, self.checked)


class Sender:
    def __init__(
        self,
        holdings: Holdings,
        links: Sequence[Link],
        driver: Driver,
        schedule: str,
        random: Random,
    ) -> None:
        self._holdings = holdings
        self._layout = holdings.layout
        self._code = holdings.layout.code
        self._links = links
        self._driver = driver
        self._random = random
        self._schedule = SCHEDULES[schedule](self._code, links, driver.now, random)

    def subscribe(self, link: Link, message: Subscribe) -> None:
        if link.terms is not None:
            raise ProtocolError("it subscribed twice")
        link.terms = message.terms
        link.states = unpack_bits(message.done, self._layout.segments)
        link.window = first_wanted(link.states)
        link.held = dict(message.held)

    def resubscribe(self, link: Link, message: Resubscribe) -> None:
        link.mark(message.segment, WANTED)
        if message.segment in link.window:
            link.held[message.segment] = message.held

    def next_packets(self, link: Link) -> Outgoing | None:
        """Packets of one class, if any are due. If that leaves the link idle it will be woken."""
        now, packet_bytes = self._driver.now(), self._layout.packet_bytes
        link.rate *= math.exp((link.rated_at - now) / _RATE_SECONDS)
        link.rated_at = now
        limit = min(int(link.rate * _BURST_SECONDS / packet_bytes) or 1, max_burst(self._layout, 0))
        while link.window:
            offers: list[Offer] = []
            loading = False
            for index in link.window:
                if segment := self._holdings.find(index, urgent=not (offers or loading)):
                    offers.append((segment, self._ledger(link, segment)))
                else:
                    loading |= self._holdings.is_loading(index)
            if full := [segment.index for segment, ledger in offers if not ledger.lacking]:
                link.mark(full[0], SENT)
                continue
            choice = self._schedule.choose(link, offers, limit, loading)
            if choice is None:
                break
            if packets := self._take(choice):
                segment = choice.segment
                self._holdings.used(segment.index)
                link.rate += packets.count * packet_bytes / _RATE_SECONDS
                link.idle = choice.last and choice.ledger.lacking > 0
                checked = segment.vouches_for(choice.class_index)
                return Outgoing(segment.index, packets, choice.first_hand, checked)
        link.idle = True
        return None

    def supplied(self, link: Link, segment: Segment, burst: Burst) -> None:
        """The neighbour sent us these, so it has them."""
        if segment.index in link.window:
            rows = burst.rows(self._code.sizes[burst.class_index])
            self._ledger(link, segment).note(burst.class_index, rows)

    def gained(
        self, segment: Segment, class_index: int, count: int = 0, dealt: bool = False
    ) -> None:
        self.wake(self._schedule.gained(segment, class_index, count, dealt))

    def retract(self, index: int) -> None:
        """Some of what we sent of this segment may have been bad, so no ledger of it holds."""
        for link in self._links:
            if link.terms and link.states[index] == SENT:
                link.mark(index, WANTED)
            link.ledgers.pop(index, None)

    def tick(self) -> None:
        self.wake(self._schedule.tick())
        # Waking a link costs as much as sending on it, so leave alone those that wait for news.
        quiet = {i for i, each in self._holdings.open.items() if not self._schedule.is_due(each)}
        stored = self._holdings.stored
        self.wake(
            link
            for link in self._links
            if any(i not in quiet and (stored[i] or i in self._holdings.open) for i in link.window)
        )

    def wake(self, links: Iterable[Link]) -> None:
        for link in links:
            if link.idle and link.window:
                link.idle = False
                self._driver.wake(link)

    def _ledger(self, link: Link, segment: Segment) -> Ledger:
        ledger = link.ledgers.get(segment.index)
        if ledger is None:
            content = len(self._layout.blocks_of(segment.index))
            held = unpack_bits(link.held.get(segment.index, b""), content)
            ledger = Ledger(self._code, held.ljust(self._code.blocks, b"\1"), self._random.random())
            link.ledgers[segment.index] = ledger
            self._schedule.opened(link, segment, ledger)
        return ledger

    def _take(self, choice: Choice) -> Mix | Burst | None:
        """Settle the coefficients of a choice and enter them in the ledger."""
        segment, ledger, class_index, count, first, _, _ = choice
        if first is not None:
            ledger.note(class_index, unit_rows(self._code.block_size, first, count))
            ledger.sent[class_index] += count
            if first == ledger.prefix[class_index]:
                ledger.prefix[class_index] += count
            return segment.uncoded(class_index, first, count)
        count = min(count, max_burst(self._layout, class_index))
        for _ in range(_DRAWS):
            mix = segment.mix(class_index, count, self._random)
            new = ledger.note(class_index, mix.coefficients)
            if new and len(new) < count:
                mix.keep(new)
            if new or self._schedule.repeats:
                ledger.repeats = 0 if new else ledger.repeats + count
                ledger.sent[class_index] += mix.count
                return mix
        ledger.spent[class_index] = segment.ranks[class_index]
        return None
