"""One segment on its way from packets to verified blocks.

The decoder belongs to whichever job is running, and there is one job at a time. Packets wait in
a list for the next, which starts only when it could decode something.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from sncpeer.coding.burst import Burst
from sncpeer.coding.decoder import Decoder
from sncpeer.swarm.holdings import Content
from sncpeer.swarm.link import Link
from sncpeer.swarm.segment import Segment, flat

# Short of the end, blocks are decoded in batches: starting a job costs as much as a block does.
_BATCH = 1 / 8  # of a segment
_WAIT = 0.4  # seconds, if that much does not come sooner


@dataclass(slots=True)
class Arrival:
    link: Link
    burst: Burst
    checked: bool  # as its sender claimed
    at: float


@dataclass(slots=True)
class Outcome:
    solved: bool = False  # the coefficients have full rank; the payloads come with the next job
    good: list[int] = field(default_factory=list)
    bad: list[int] = field(default_factory=list)


class Reception:
    def __init__(self, content: Content, segment: Segment, inactivation: bool) -> None:
        self._content = content
        self._inactivation = inactivation
        self.segment = segment
        self.busy = False  # a job is running, or resumed blocks are being read
        self.writes = 0
        self.started = False
        self._worked_rank, self._worked_at = 0, 0.0
        self.restart()

    def restart(self) -> None:
        """Start again from the verified blocks."""
        segment = self.segment
        segment.clear()
        self._decoder: Decoder | None = None
        self._waiting: list[Burst] = []
        self._promising = False
        self.arrivals: dict[int, list[Arrival]] = {}  # what the buffers hold, and who sent it
        self.rank = (segment.code.blocks - segment.missing) * segment.code.block_size  # at most
        self.solved = False
        self.failed = False  # a block did not match the manifest

    def add(self, arrival: Arrival) -> int:
        """Keep the innovative packets, and count them."""
        kept = self.segment.add(arrival.burst)
        if kept is None:
            return 0
        arrival.burst = kept
        self.arrivals.setdefault(kept.class_index, []).append(arrival)
        self._waiting.append(kept)
        self.rank += kept.count
        if self.rank >= self.segment.code.k or self.segment.is_full(kept.class_index):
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
        k = self.segment.code.k
        batched = self.rank - self._worked_rank >= k * _BATCH or now > self._worked_at + _WAIT
        if not (self.solved or (self._promising and (self.rank >= k or batched))):
            return None
        self._worked_rank, self._worked_at = self.rank, now
        if self._decoder is None:
            segment = self.segment
            self._decoder = Decoder(
                segment.code, self._content.width, self._inactivation, data=segment.data
            )
            self._decoder.assume(block for block, has in enumerate(segment.verified) if has)
        bursts, self._waiting = self._waiting, []
        self.busy, self._promising = True, False
        return partial(self._decode, self._decoder, bursts, self.solved)

    def is_current(self, job: Callable[[], Outcome]) -> bool:
        """Whether a job was started since the last restart."""
        return isinstance(job, partial) and job.args[0] is self._decoder

    def _decode(self, decoder: Decoder, bursts: list[Burst], solved: bool) -> Outcome:
        if not solved:
            while bursts:
                decoder.add(bursts.pop())
            if decoder.solve():
                # Neighbours should hear of it now: they send in vain while we work on payloads.
                return Outcome(solved=True)
        code, outcome = self.segment.code, Outcome()
        for block in decoder.flush():
            rows = decoder.data[block * code.block_size : (block + 1) * code.block_size]
            matches = self._content.matches(self.segment.index * code.blocks + block, flat(rows))
            (outcome.good if matches else outcome.bad).append(block)
        return outcome
