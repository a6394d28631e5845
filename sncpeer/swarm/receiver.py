"""The receiving half of a peer: the window, and all that a receiver ever says.

It speaks when a link is made or lost, at a segment boundary, and when it has thrown packets away.
Nothing that it says depends on a packet or a class.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, islice

from sncpeer import limits
from sncpeer.protocol.messages import Resubscribe, Subscribe, Unsubscribe, pack_bits
from sncpeer.swarm import shares
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holdings import Holdings
from sncpeer.swarm.link import DONE, WANTED, Link, first_wanted
from sncpeer.swarm.reception import Arrival, Outcome, Reception
from sncpeer.swarm.segment import Rows, Segment
from sncpeer.swarm.sender import Sender


class Receiver:
    def __init__(
        self,
        holdings: Holdings,
        sender: Sender,
        links: Sequence[Link],
        driver: Driver,
        inactivation: bool,
        decoded: Callable[[Reception], None],
    ) -> None:
        """`decoded` hears of each reception that opens, fails or completes."""
        self._holdings = holdings
        self._layout = holdings.layout
        self._sender = sender
        self._links = links
        self._driver = driver
        self._inactivation = inactivation
        self._decoded = decoded
        self._states = bytearray(holdings.stored)
        self.receptions: dict[int, Reception] = {}
        self.gained_at = self.verified_at = driver.now()

    @property
    def complete(self) -> bool:
        return not self.receptions and WANTED not in self._states

    @property
    def busy(self) -> bool:
        """Whether work of our own is under way that may move the window."""
        return any(each.busy or each.writes for each in self.receptions.values())

    def awaits(self, index: int) -> bool:
        """Whether the segment is wanted, but not open yet."""
        return self._states[index] == WANTED and index not in self.receptions

    def subscribe(self, links: list[Link]) -> None:
        """Subscribe on these links, and tell the others if that changes their terms."""
        wanted = (index for index, state in enumerate(self._states) if state == WANTED)
        maps = ((index, self._held(index)) for index in islice(wanted, limits.MAX_PARTIAL_SEGMENTS))
        held = tuple((index, bits) for index, bits in maps if bits)
        self.revise(Subscribe.model_construct(done=pack_bits(self._states), held=held), links)

    def revise(self, opening: Subscribe | None = None, new: Sequence[Link] = ()) -> None:
        links = [link for link in self._links if link.asked or link in new]
        base = self._states.find(WANTED)
        if not links or (base < 0 and not new):
            return
        for link, terms in zip(
            links, shares.terms(links, max(base, 0), self._layout.code.k), strict=True
        ):
            if link.asked is None:
                assert opening is not None
                self._driver.send(
                    link, Subscribe(done=opening.done, held=opening.held, terms=terms)
                )
            elif base >= 0 and shares.differ(link.asked, terms):
                self._driver.send(link, terms)
            else:
                continue
            link.asked = terms

    def resubscribe(self, link: Link, index: int, polluted: bool = False) -> None:
        link.discarded.discard(index)
        if link.asked and self._states[index] == WANTED:
            message = Resubscribe(segment=index, held=self._held(index), polluted=polluted)
            self._driver.send(link, message)

    def add(self, reception: Reception, arrival: Arrival, first_hand: bool) -> int:
        """Take packets in, and count the innovative ones."""
        segment, burst = reception.segment, arrival.burst
        gained = reception.add(arrival)
        self._sender.supplied(arrival.link, segment, burst)
        if gained:
            self.gained_at = self._driver.now()
            self._sender.gained(segment, burst.class_index, gained, first_hand)
            if not reception.started:
                reception.started = True
                self.revise()
            self._decode(reception)
        return gained

    def restart(self, reception: Reception, keep: list[Arrival]) -> None:
        """Throw away all that is not verified, except for `keep`, and ask for the rest again."""
        index = reception.segment.index
        reception.restart()
        for arrival in keep:
            reception.add(arrival)
        self._states[index] = WANTED
        self._sender.retract(index)
        for link in self._links:
            self.resubscribe(link, index)
        self._decode(reception)

    def tick(self) -> None:
        for reception in self.receptions.values():
            self._decode(reception)

    def fill_window(self) -> None:
        for index in first_wanted(self._states):
            if index not in self.receptions and len(self.receptions) < limits.OPEN_SEGMENTS:
                self._open(index)

    def _open(self, index: int) -> None:
        code, content = self._layout.code, self._holdings.content
        held = [block for block, has in enumerate(self._holdings.blocks(index)) if has]
        segment = Segment(index, code, content.width, partial(self._holdings.blank, index))
        reception = self.receptions[index] = Reception(content, segment, self._inactivation)
        self._holdings.open[index] = segment
        if self._held(index):
            reception.busy = True
            self._driver.read(index, segment.data, partial(self._resumed, reception, held))
        else:
            reception.resume(held)  # padding
        for link in self._links:
            if index in link.discarded:
                self.resubscribe(link, index)
        self._decoded(reception)

    def _resumed(self, reception: Reception, held: list[int], _: Rows) -> None:
        reception.busy = False
        reception.resume(held)
        for block in held:
            self._sender.gained(reception.segment, block)
        self._decode(reception)

    def _decode(self, reception: Reception) -> None:
        if job := reception.next_job(self._driver.now()):
            self._driver.work(job, partial(self._worked, reception, job))

    def _worked(self, reception: Reception, job: Callable[[], Outcome], outcome: Outcome) -> None:
        reception.busy = False
        if reception.is_current(job):
            if outcome.solved:
                reception.solved = True
                self._unsubscribe(reception.segment.index)
            if outcome.good:
                self._keep(reception, outcome.good)
            reception.failed = bool(outcome.bad)
            if outcome.bad or not reception.segment.missing:
                self._decoded(reception)
        self._decode(reception)

    def _unsubscribe(self, index: int) -> None:
        self._states[index] = DONE
        for link in self._links:
            link.discarded.discard(index)
            if link.asked:
                self._driver.send(link, Unsubscribe(segment=index))
        self.revise()
        shares.fade(self._links)
        self.fill_window()

    def _keep(self, reception: Reception, blocks: list[int]) -> None:
        """Offer verified blocks to neighbours, and write each run of them."""
        segment, size = reception.segment, self._layout.code.block_size
        offset = segment.index * segment.code.blocks
        self.gained_at = self.verified_at = self._driver.now()
        reception.verify(blocks)
        self._holdings.verified_blocks += len(blocks)
        for block in blocks:
            self._holdings.verified[offset + block] = 1
            self._sender.gained(segment, block)
        for _, group in groupby(enumerate(sorted(blocks)), lambda pair: pair[1] - pair[0]):
            run = [block for _, block in group]
            reception.writes += 1
            rows = segment.data[run[0] * size : (run[-1] + 1) * size]
            self._driver.write(offset + run[0], rows, partial(self._written, reception))

    def _written(self, reception: Reception) -> None:
        reception.writes -= 1
        self.gained_at = self._driver.now()
        if not reception.writes and not reception.segment.missing:
            del self.receptions[reception.segment.index]
            self._holdings.shelve(reception.segment.index)
            self.fill_window()

    def _held(self, index: int) -> bytes:
        blocks = self._layout.blocks_of(index)
        return pack_bits(self._holdings.verified[blocks.start : blocks.stop])
