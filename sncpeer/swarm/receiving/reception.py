"""One segment on its way from packets to verified blocks.

The decoder belongs to whichever job is running, and there is one job at a time. Packets wait in
a list for the next, which starts only when it could decode something.

Until a coded packet comes, uncoded ones are read from their links straight into their place. The
decoder would write to the same rows, so it gets no coded packet while such a read is under way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.coding.decoder import Decoder
from sncpeer.swarm.holding.holdings import Content
from sncpeer.swarm.holding.segment import Segment, flat
from sncpeer.swarm.link import Link

# Short of the end, blocks are decoded in batches: starting a job costs as much as a block does.
_BATCH = 1 / 2  # of a segment
_WAIT = 0.4  # seconds, if that much does not come sooner


@dataclass(slots=True)
class Arrival:
    link: Link
    burst: Burst
    checked: bool  # as its sender claimed
    at: float


@dataclass(slots=True)
class Outcome:
    lacking: int  # at least; at 0 the payloads may still be to come, with the next job
    good: list[int] = field(default_factory=list)
    bad: list[int] = field(default_factory=list)


class Reception:
    def __init__(self, content: Content, segment: Segment, inactivation: bool) -> None:
        self._content = content
        self._inactivation = inactivation
        self.segment = segment
        self.loading = False  # resumed blocks are being read
        self.busy = False  # that, or a job is running
        self.writes = 0
        self.gained = 0  # packets from links
        self._worked_rank, self._worked_at = 0, 0.0
        self._free_at = math.inf
        self._reading: set[Link] = set()
        self._clear()
        self._taken: bytearray | None = bytearray(segment.code.k)  # rows; None once mixes come

    def _clear(self) -> None:
        segment = self.segment
        segment.clear()
        self._decoder: Decoder | None = None
        self._waiting: list[Burst] = []
        self._promising = False
        self._short = self._in_doubt = False  # the count of packets has once promised too much
        self.arrivals: dict[int, list[Arrival]] = {}  # what the buffers hold, and who sent it
        self.rank = (segment.code.blocks - segment.missing) * segment.code.block_size  # at most
        self.solved = False
        self.failed = False  # a block did not match the manifest

    def restart(self) -> None:
        """Start again from the verified blocks."""
        self._clear()
        self._taken = None

    @property
    def lacking(self) -> int:
        return max(0, self.segment.code.k - self.rank)

    def place(self, link: Link, block: int, first: int, count: int) -> memoryview | None:
        """Where uncoded packets belong, if nobody else may write there. End with `placed`."""
        start = block * self.segment.code.block_size + first
        if self._taken is None or self.loading or block >= self.segment.code.blocks:
            return None
        if self.segment.verified[block] or self._taken.find(1, start, start + count) >= 0:
            return None
        self._taken[start : start + count] = b"\1" * count
        self._reading.add(link)
        return self.segment.rows(block, first, count)

    def placed(self, link: Link) -> bool:
        """The link has ended its read, if it had one: it is complete, or the link is closed."""
        was_reading = link in self._reading
        self._reading.discard(link)
        return was_reading

    def obstructors(self, now: float) -> list[Link]:
        """Links whose unfinished reads have long been all that keeps the segment from decoding."""
        if not (self._reading and self._taken is None and not self.lacking):
            self._free_at = now
        return list(self._reading) if now - self._free_at > limits.STALL_SECONDS else []

    def add(self, arrival: Arrival) -> int:
        """Keep the innovative packets of a link's frame, and count them."""
        if not self.placed(arrival.link) and self._content.width:
            self._taken = None
        return self.keep(arrival)

    def keep(self, arrival: Arrival) -> int:
        kept = self.segment.add(arrival.burst)
        if kept is None:
            return 0
        arrival.burst = kept
        self.arrivals.setdefault(kept.class_index, []).append(arrival)
        self._waiting.append(kept)
        self.rank += kept.count
        self.gained += kept.count
        self._in_doubt |= kept.class_index == self.segment.code.whole and self._short
        if not self.lacking or self.segment.is_full(kept.class_index):
            self._promising = True
        return kept.count

    def verify(self, blocks: list[int]) -> None:
        for block in blocks:
            self.segment.verify(block)
        for class_index in self.arrivals.keys() - self.segment.buffers.keys():
            del self.arrivals[class_index]

    def resume(self, blocks: list[int]) -> None:
        """Blocks were verified that no decoder of ours has seen."""
        self.verify(blocks)
        self.rank += len(blocks) * self.segment.code.block_size
        self._promising = bool(self._waiting)

    def next_job(self, now: float) -> Callable[[], Outcome] | None:
        if self.busy or self.failed or not self.segment.missing:
            return None
        if self._reading and self._taken is None:
            return None
        k = self.segment.code.k
        batched = self.rank - self._worked_rank >= k * _BATCH or now > self._worked_at + _WAIT
        if not (
            self.solved or self._in_doubt or (self._promising and (not self.lacking or batched))
        ):
            return None
        self._worked_rank, self._worked_at = self.rank, now
        if self._decoder is None:
            segment = self.segment
            self._decoder = Decoder(
                segment.code, self._content.width, self._inactivation, data=segment.data
            )
            self._decoder.assume(block for block, has in enumerate(segment.verified) if has)
        bursts, self._waiting = self._waiting, []
        self.busy, self._promising, self._in_doubt = True, False, False
        return partial(self._decode, self._decoder, bursts, self.solved)

    def worked(self, job: Callable[[], Outcome], outcome: Outcome) -> bool:
        """Take a job's count of the rank. False if there has been a restart since it began."""
        self.busy = False
        if not (isinstance(job, partial) and job.args[0] is self._decoder):
            return False
        since = sum(burst.count for burst in self._waiting)
        self._short |= not self.lacking and outcome.lacking > since
        self.rank = self.segment.code.k - outcome.lacking + since
        self.failed = bool(outcome.bad)
        return True

    def _decode(self, decoder: Decoder, bursts: list[Burst], solved: bool) -> Outcome:
        if not solved:
            # Uncoded ones go first: they may lie in rows that bad mixes would otherwise overwrite.
            bursts.sort(key=lambda burst: burst.coefficients is None)
            while bursts:
                decoder.add(bursts.pop())
            if decoder.solve():
                # Neighbours should hear of it now, and the window move, while we work on payloads.
                return Outcome(0)
        code, outcome = self.segment.code, Outcome(decoder.lacking)
        for block in decoder.flush():
            rows = decoder.data[block * code.block_size : (block + 1) * code.block_size]
            matches = self._content.matches(self.segment.index * code.blocks + block, flat(rows))
            (outcome.good if matches else outcome.bad).append(block)
        return outcome
