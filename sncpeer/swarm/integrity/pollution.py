"""Pollution: finding bad packets, and whom to blame.

A peer starts checking when a block fails its digest, or a neighbour says that it sent bad packets.
It then has a holder evaluate a secret checksum over each open segment, checks every packet against
that, and relays nothing unchecked. The holder may lie, so a rejected packet is only kept as
evidence. Blame is assigned once the segment has matched the manifest.

Far from any holder, a peer borrows a neighbour's checksums instead, and that neighbour borrows in
turn. Those are known to that neighbour, so they filter packets but prove no lie.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

from sncpeer import limits
from sncpeer.coding import checksum
from sncpeer.errors import ProtocolError
from sncpeer.protocol.messages import ChecksumRequest, Checksums
from sncpeer.swarm.encoder import Rows
from sncpeer.swarm.holding.receiver import Receiver
from sncpeer.swarm.holding.segment import Arrival, Segment
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context, Neighbour

_CLEAN_SEGMENTS = 8  # in a row, after which a peer stops paying for checks
_PATIENCE = 2 * limits.STALL_SECONDS  # for a holder to answer, or to be found


class PollutionListener(Protocol):
    """What follows from finding bad packets."""

    def warn(self, link: Link, segment: int) -> None:
        """Tell it that it has sent bad packets."""

    def ban(self, link: Link, reason: str) -> None: ...

    def review_suspects(self) -> None:
        """Somebody has come under suspicion, or been cleared of it."""


class _Evidence(NamedTuple):
    arrival: Arrival  # that was rejected
    holder: Link | None  # by whose own checksums
    guilty: bool  # if the packets are really bad, their sender knew it


@dataclass(slots=True)
class _Audit:
    """The checking of one open segment."""

    since: float  # the request, the answer, or the last gain from packets that passed
    rank: int = 0  # the segment's, at that time
    holder: Link | None = None
    seed: bytes = b""
    checker: checksum.Checker | None = None
    answer: Checksums | None = None
    asked_to_share: set[Link] = field(default_factory=set)  # asked for whatever checksums they use
    borrowed: bool = False
    proven: bool = False  # the checker has passed a packet
    rejected: bool = False  # the checker has refused a packet
    evidence: dict[Link, _Evidence] = field(default_factory=dict)
    tried: set[bytes] = field(default_factory=set)


class PollutionCheck:
    def __init__(
        self,
        context: Context,
        receiver: Receiver,
        neighbours: Mapping[Link, Neighbour],
        listener: PollutionListener,
    ) -> None:
        self._holdings, self._driver, self._random = (
            context.holdings,
            context.driver,
            context.random,
        )
        self._receiver = receiver
        self._neighbours = neighbours
        self._listener = listener
        self._checks_left = 0  # segments
        self._audits: dict[int, _Audit] = {}
        self.bad_at: float | None = None  # when pollution was last seen

    @property
    def needs_holder(self) -> bool:
        now, audits = self._driver.now(), self._audits.values()
        return any(not each.holder and now - each.since > limits.STALL_SECONDS for each in audits)

    def lend(self, index: int) -> Checksums | None:
        audit = self._audits.get(index)
        return audit.answer if audit and audit.checker and audit.proven else None

    def alarm(self) -> None:
        self._checks_left = _CLEAN_SEGMENTS
        if self._holdings.wanted:  # checksums are of the content's own bytes
            self._receiver.want_all_plain(keeps_known=True)
        for segment in list(self._holdings.open.values()):
            if segment.classes or segment.failed:
                self._begin(segment)

    def review(self, segment: Segment) -> None:
        """The segment has failed, or is complete."""
        if self._holdings.done[segment.index]:
            self._checks_left = max(0, self._checks_left - 1)
            if (audit := self._audits.pop(segment.index, None)) and audit.evidence:
                self._holdings.gather(segment.index, partial(self._judge, audit))
            return
        self.bad_at = self._driver.now()
        audit = self._audits.get(segment.index)
        if audit and audit.checker and audit.holder:
            if not audit.borrowed:
                self._listener.ban(audit.holder, "its checksums let bad packets through")
            self._distrust(segment, audit)
        self.alarm()

    def admits(self, segment: Segment, arrival: Arrival) -> bool:
        if self._checks_left:
            self._begin(segment)
        audit = self._audits.get(segment.index)
        if audit is None or audit.checker is None:
            return True
        if audit.checker.passes(arrival.burst):
            audit.proven = True
            if audit.rank != segment.rank:  # useless packets may pass false checksums for ever
                audit.rank, audit.since = segment.rank, arrival.at
            return True
        self._reject(segment, audit, arrival)
        return False

    def answered(self, link: Link, message: Checksums) -> None:
        audit = self._audits.get(message.segment)
        if audit is None or audit.checker:
            return
        if (audit.holder, audit.seed) != (link, message.seed) and link not in audit.asked_to_share:
            return
        code = self._holdings.code
        if len(message.values) != code.k * checksum.SIZE:
            raise ProtocolError("its checksums have the wrong length")
        audit.asked_to_share.discard(link)
        audit.borrowed = (audit.holder, audit.seed) != (link, message.seed)
        audit.holder, audit.answer = link, message
        secret = checksum.Checksum(message.seed, self._holdings.content.width)
        audit.checker = checksum.Checker(secret, code, message.values)
        audit.since, audit.rejected = self._driver.now(), False
        self._sift(self._holdings.open[message.segment], audit)

    def tick(self) -> None:
        now = self._driver.now()
        if now - self._receiver.gained_at > limits.STALL_SECONDS:
            for neighbour in self._neighbours.values():
                neighbour.suspect = False  # we can no longer afford to do without anybody
        for index, audit in list(self._audits.items()):
            segment = self._holdings.open[index]
            if not (audit.holder or segment.classes):
                audit.since = now  # nobody lends checksums before they have passed a packet
            waited = now - audit.since
            if audit.checker:
                if audit.rejected and waited > limits.STALL_SECONDS and self._doubts(index, audit):
                    self._distrust(segment, audit)
            elif audit.holder and (audit.holder not in self._neighbours or waited > _PATIENCE):
                self._distrust(segment, audit)
            elif not audit.holder and not self._ask(index, audit) and waited > _PATIENCE:
                self._go_unchecked(segment)

    def _begin(self, segment: Segment) -> None:
        if segment.index not in self._audits:
            audit = self._audits[segment.index] = _Audit(self._driver.now())
            self._receiver.seal(segment, True)
            self._ask(segment.index, audit)

    def _doubts(self, index: int, audit: _Audit) -> bool:
        """Nothing passes: either only polluters are sending, or the checksums are false.

        Another holder can settle that. So can this one, by sending packets that decode or do not.
        """
        assert audit.holder is not None
        silent = self._driver.now() - audit.holder.useful_at > _PATIENCE
        return silent or any(link is not audit.holder for link in self._able(index, audit))

    def _able(self, index: int, audit: _Audit) -> list[Link]:
        untried = (e for e in self._neighbours.values() if e.link.peer_id not in audit.tried)
        return [neighbour.link for neighbour in untried if neighbour.has(index)]

    def _ask(self, index: int, audit: _Audit) -> bool:
        able = self._able(index, audit)
        if not able:
            for link, neighbour in self._neighbours.items() if not audit.tried else ():
                if neighbour.subscribed and link not in audit.asked_to_share:
                    audit.asked_to_share.add(link)
                    seed = self._driver.secret(checksum.SEED_BYTES)
                    self._driver.send(link, ChecksumRequest(segment=index, seed=seed, borrow=True))
            return False
        audit.holder = self._random.choice([link for link in able if link.holder] or able)
        audit.seed = self._driver.secret(checksum.SEED_BYTES)
        audit.since = self._driver.now()
        self._driver.send(audit.holder, ChecksumRequest(segment=index, seed=audit.seed))
        return True

    def _sift(self, segment: Segment, audit: _Audit) -> None:
        """Check the packets that came before the checksums did."""
        assert audit.checker is not None
        good: list[Arrival] = []
        bad: list[Arrival] = []
        for received in segment.classes.values():
            for arrival in received.arrivals:
                (good if audit.checker.passes(arrival.burst) else bad).append(arrival)
        audit.proven = bool(good)
        if bad or segment.failed or segment.overlap:
            self._receiver.restart(segment, good)
        segment.checked = True
        self._receiver.seal(segment, False)
        for arrival in bad:
            if audit.checker:
                self._reject(segment, audit, arrival)

    def _distrust(self, segment: Segment, audit: _Audit) -> None:
        """Set the holder's word aside, and ask another."""
        assert audit.holder is not None
        audit.tried.add(audit.holder.peer_id)
        audit.holder, audit.checker, audit.since = None, None, self._driver.now()
        segment.checked = False
        self._receiver.seal(segment, True)
        self._ask(segment.index, audit)

    def _go_unchecked(self, segment: Segment) -> None:
        """With no holder to ask, all that is left is to try again and hope for clean packets."""
        del self._audits[segment.index]
        self._checks_left = 0
        self._receiver.seal(segment, False)
        if segment.failed:
            self._receiver.restart(segment, [])

    def _reject(self, segment: Segment, audit: _Audit, arrival: Arrival) -> None:
        link, now = arrival.link, self._driver.now()
        self.bad_at, self._checks_left = now, _CLEAN_SEGMENTS
        audit.rejected = True
        if link is audit.holder and not audit.borrowed:
            self._listener.ban(link, "its packets fail its own checksums")
            self._distrust(segment, audit)
            return
        guilty = arrival.checked or arrival.warned
        if neighbour := self._neighbours.get(link):
            if link not in audit.evidence:
                neighbour.warned_at = min(neighbour.warned_at, now)
                self._listener.warn(link, segment.index)
            # Judgement must wait for the segment, but nobody need rely on the link meanwhile.
            if audit.proven and guilty and not neighbour.suspect:
                neighbour.suspect = True
                self._listener.review_suspects()
        if guilty if link in audit.evidence else len(audit.evidence) < limits.MAX_LINKS:
            audit.evidence[link] = _Evidence(
                arrival, None if audit.borrowed else audit.holder, guilty
            )

    def _judge(self, audit: _Audit, blocks: dict[int, Rows]) -> None:
        """The segment is known now, so each rejected packet can be compared with the truth."""
        evidence = list(audit.evidence.values())

        def were_good() -> list[bool]:
            truth = [row for block in sorted(blocks) for row in blocks[block]]
            bursts = (each.arrival.burst for each in evidence)
            return [checksum.combine(b, self._holdings.code, truth) == b.payloads for b in bursts]

        self._driver.work(were_good, partial(self._assign_blame, evidence))

    def _assign_blame(self, evidence: list[_Evidence], were_good: list[bool]) -> None:
        for (arrival, holder, guilty), was_good in zip(evidence, were_good, strict=True):
            if neighbour := self._neighbours.get(arrival.link):
                neighbour.suspect = False
                neighbour.warned_at = math.inf if was_good else neighbour.warned_at
            if was_good and holder:
                self._listener.ban(holder, "its checksums rejected good packets")
            elif guilty and not was_good:
                self._listener.ban(arrival.link, "it sends corrupt packets")
        self._listener.review_suspects()
