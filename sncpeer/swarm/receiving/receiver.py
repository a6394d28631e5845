"""The receiving half of a peer: which segments are open, and their way to the disk."""

from collections.abc import Callable, Sequence
from functools import partial
from heapq import heappop, heappush
from itertools import groupby, islice
from operator import or_
from random import Random

from sncpeer import limits
from sncpeer.protocol.messages import Resubscribe, Subscribe, Terms, Unsubscribe, pack_bits
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import Rows, Segment
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.receiving import window
from sncpeer.swarm.receiving.asker import Asker
from sncpeer.swarm.receiving.reception import Arrival, Outcome, Reception
from sncpeer.swarm.sending.sender import Sender


class Receiver:
    def __init__(
        self,
        holdings: Holdings,
        sender: Sender,
        links: Sequence[Link],
        membership: Membership,
        driver: Driver,
        random: Random,
        *,
        width: int,
        intake: float,
        inactivation: bool,
        decoded: Callable[[Reception], None],
    ) -> None:
        """`width` segments are received at once. `decoded` hears as each opens, fails or ends."""
        self._holdings = holdings
        self._layout = holdings.layout
        self._sender = sender
        self._links = links
        self._membership = membership
        self._driver = driver
        self._width, self._slots = width, width + 1
        self._at_first = True  # no segment has come yet
        self._intake = intake
        self._inactivation = inactivation
        self._decoded = decoded
        self._done = bytearray(map(or_, holdings.stored, holdings.skipped))
        self._brought = pack_bits(holdings.brought)
        self._untold = False  # a subscription has had to leave out blocks that we hold
        self._early: list[tuple[int, Rows]] = []  # a heap of runs that wait for their turn to go
        self._terms: dict[Link, Terms] = {}  # of each link that we have subscribed on
        self._discarded: dict[Link, set[int]] = {}  # segments that a link must send afresh
        self.asker = Asker(links, membership, sender.schedule, driver, random)
        self.receptions: dict[int, Reception] = {}
        self.gained_at = self.verified_at = driver.now()

    @property
    def has_all(self) -> bool:
        """As far as we know: some of it may have yet to be verified."""
        return 0 not in self._done and not any(each.failed for each in self.receptions.values())

    @property
    def complete(self) -> bool:
        return self.has_all and not self.receptions

    @property
    def busy(self) -> bool:
        """Whether work of our own is under way that may move the window."""
        return any(each.busy or each.writes for each in self.receptions.values())

    def awaits(self, index: int) -> bool:
        """Whether the segment is wanted, but not open yet."""
        return not self._done[index] and index not in self.receptions

    def subscribe(self) -> None:
        """Subscribe where we can and have not, and tell links whose terms that changes."""
        ready = [link for link in self._links if link.ready]
        if all(link.exact for link in ready):
            ready = [link for link in ready if link not in self._terms]  # terms mean nothing there
        for link, terms in zip(ready, window.terms(ready, self._membership.mute), strict=True):
            if link not in self._terms:
                self._driver.send(link, self._subscription(terms))
            elif terms != self._terms[link] and not (link.exact or self.complete):
                self._driver.send(link, terms)
            self._terms[link] = terms

    def _subscription(self, terms: Terms) -> Subscribe:
        indices = dict.fromkeys([*self.receptions, *self._holdings.partial])
        maps = ((index, self._held(index)) for index in indices if not self._holdings.stored[index])
        held = islice(((index, bits) for index, bits in maps if bits), limits.MAX_PARTIAL_SEGMENTS)
        front = window.front(self._links) if self.complete else 0
        front = min(front, limits.MAX_SEGMENTS - 1)
        done, streams = pack_bits(self._done), self._holdings.streams
        self._untold |= len(self._holdings.partial) > limits.MAX_PARTIAL_SEGMENTS
        return Subscribe(
            done=done,
            held=tuple(held),
            terms=terms,
            front=front,
            brought=self._brought,
            skipped=done if streams else pack_bits(self._holdings.skipped),
            streams=streams,
            intake=self._intake,
        )

    def forget(self, link: Link) -> None:
        self._terms.pop(link, None)
        self._discarded.pop(link, None)
        self.asker.forget(link)
        for reception in self.receptions.values():
            reception.placed(link)

    def discard(self, link: Link, index: int) -> None:
        """Packets were thrown away, so the link's ledger of the segment is wrong."""
        discarded = self._discarded.setdefault(link, set())
        if link in self._terms and len(discarded) < limits.MAX_PARTIAL_SEGMENTS:
            discarded.add(index)

    def ask_again(self, index: int) -> None:
        for link, discarded in list(self._discarded.items()):
            if index in discarded:
                self.resubscribe(link, index)

    def resubscribe(self, link: Link, index: int, polluted: bool = False) -> None:
        self._discarded.get(link, set()).discard(index)
        if link not in self._terms or self._done[index]:
            return
        if self._membership.mute:  # a new link is the only way that it has to start afresh
            self._membership.dismiss(link, "starting afresh", self._driver.now())
            return
        message = Resubscribe(segment=index, held=self._held(index), polluted=polluted)
        self._driver.send(link, message)

    def add(self, reception: Reception, arrival: Arrival, first_hand: bool) -> int:
        """Take packets in, and count the innovative ones."""
        segment, burst = reception.segment, arrival.burst
        gained = reception.add(arrival)
        self._sender.supplied(arrival.link, segment, burst)
        if gained:
            self.gained_at = self._driver.now()
            self._sender.schedule.gained(segment, arrival.burst, first_hand)
        self._decode(reception)
        return gained

    def restart(self, reception: Reception, keep: list[Arrival]) -> None:
        """Throw away all that is not verified, except for `keep`, and ask for the rest again."""
        index = reception.segment.index
        was_done, self._done[index] = self._done[index], 0
        reception.restart()
        for arrival in keep:
            reception.keep(arrival)
        self._sender.retract(index)
        for link in list(self._links):
            if was_done or not link.exact:
                self.resubscribe(link, index)
        self.asker.begin(reception, restarted=True)
        self._decode(reception)

    def tick(self) -> None:
        for reception in self.receptions.values():
            self._decode(reception)
        self.fill_window()

    def fill_window(self) -> None:
        """Open what there is room for, and ask for whatever can be asked for now."""
        now, membership = self._driver.now(), self._membership
        unsolved = [index for index in self.receptions if not self._done[index]]
        # One place is for a segment that is being written, unless there is a place for them all.
        width = min(self._width, self._slots - (self._slots < self._layout.segments))
        # A segment is tied to its dealer, so a holder that is met a moment later would sit idle.
        width = 1 if self._at_first and membership.is_arriving(now) else max(1, width)
        if (
            len(unsolved) < min(width, self._done.count(0))
            and len(self.receptions) < self._slots
            and not membership.awaits_origin(now)
        ):
            front = 0 if membership.is_settled(now) else self.asker.sources.front
            in_order = self._holdings.streams
            for index in window.choose(self._done, unsolved, self._links, front, width, in_order):
                if len(self.receptions) < self._slots and index not in self.receptions:
                    self._open(index)
        self.asker.review_all()

    def resize(self, slots: int) -> None:
        """Keep at most so many segments open. Those that have the least to lose are closed."""
        self._slots = slots
        if not slots:
            self.gained_at = self._driver.now()  # waiting for memory is no stall
        if (surplus := len(self.receptions) - slots) > 0:
            at_rest = [r for r in self.receptions.values() if not (r.busy or r.writes or r.solved)]
            for reception in sorted(at_rest, key=lambda each: each.gained)[:surplus]:
                self._close(reception)

    def _close(self, reception: Reception) -> None:
        index = reception.segment.index
        self.asker.abandon(index)
        self._sender.schedule.deal_ended(index, None)
        self._sender.retract(index)
        del self.receptions[index], self._holdings.open[index]
        self._holdings.release(index)
        for link in self._links:
            self.discard(link, index)

    def _open(self, index: int) -> None:
        code, content = self._layout.wire_code, self._holdings.content
        held = [block for block, has in enumerate(self._holdings.blocks(index)) if has]
        segment = Segment(index, code, content.width, partial(self._holdings.blank, index))
        reception = self.receptions[index] = Reception(content, segment, self._inactivation)
        self._holdings.open[index] = segment
        self.asker.begin(reception)
        if self._held(index):
            for link in self._terms if self._untold else ():
                self._driver.send(link, Resubscribe(segment=index, held=self._held(index)))
            reception.loading = reception.busy = True
            self._driver.read(index, segment.data, partial(self._resumed, reception, held))
        else:
            reception.resume(held)  # padding
        self.ask_again(index)
        self._decoded(reception)

    def _resumed(self, reception: Reception, held: list[int], _: Rows) -> None:
        reception.loading = reception.busy = False
        reception.resume(held)
        self._sender.schedule.verified(reception.segment, held)
        self._decode(reception)
        self.asker.review_all()

    def _decode(self, reception: Reception) -> None:
        if job := reception.next_job(self._driver.now()):
            self._driver.work(job, partial(self._worked, reception, job))

    def _worked(self, reception: Reception, job: Callable[[], Outcome], outcome: Outcome) -> None:
        index = reception.segment.index
        rank = reception.rank
        if reception.worked(job, outcome):
            if orders := self.asker.book.get(index):
                orders.decoded(rank - reception.rank)
            if not (outcome.lacking or reception.solved):
                reception.solved = True
                self._unsubscribe(index)
            if outcome.good:
                self._keep(reception, outcome.good)
            if outcome.bad or not reception.segment.missing:
                self._decoded(reception)
            if (orders := self.asker.book.get(index)) and not orders.open:
                self.asker.review(orders)
        self._decode(reception)

    def _unsubscribe(self, index: int) -> None:
        self._done[index], self._at_first = 1, False
        self.asker.end(index)
        for link in self._terms:
            self._driver.send(link, Unsubscribe(segment=index))
        for discarded in self._discarded.values():
            discarded.discard(index)
        self.fill_window()

    def _keep(self, reception: Reception, blocks: list[int]) -> None:
        """Offer verified blocks to neighbours, and write each run of them."""
        segment, size = reception.segment, self._layout.code.block_size
        offset = segment.index * segment.code.blocks
        self.gained_at = self.verified_at = self._driver.now()
        reception.verify(blocks)
        self._holdings.keep(segment.index, blocks)
        self._sender.schedule.verified(segment, blocks)
        runs = []
        for _, group in groupby(enumerate(blocks), lambda pair: pair[1] - pair[0]):
            run = [block for _, block in group]
            runs.append((offset + run[0], segment.data[run[0] * size : (run[-1] + 1) * size]))
        if self._holdings.streams:
            self._write_in_order(runs)
        else:
            self._write(reception, runs)

    def _write_in_order(self, runs: list[tuple[int, Rows]]) -> None:
        """A run waits until all blocks before it are verified, and so on their way out."""
        for run in runs:
            heappush(self._early, run)
        step, verified = self._layout.code.blocks, self._holdings.verified
        first_open = min(self.receptions) * step
        while self._early and verified.find(0, first_open, self._early[0][0]) < 0:
            run = heappop(self._early)
            self._write(self.receptions[run[0] // step], [run])

    def _write(self, reception: Reception, runs: list[tuple[int, Rows]]) -> None:
        reception.writes += 1
        self._driver.write(runs, partial(self._written, reception))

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
