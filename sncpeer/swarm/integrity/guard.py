"""Pollution: finding bad packets, and whom to blame.

A peer turns wary when a block fails its digest, or when a neighbour says that it sent bad packets.
While wary it has a holder evaluate a secret checksum over each open segment, checks every packet
against that, and relays nothing unchecked. The holder may lie, so a rejected packet is only kept
as evidence; it is judged once the segment has matched the manifest.

Far from any holder, a peer borrows a neighbour's checksums instead, and that neighbour borrows in
turn. Those are no secret from the lender, so they filter packets but convict nobody of lying.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from random import Random
from weakref import WeakKeyDictionary

from sncpeer import limits
from sncpeer.coding import checksum
from sncpeer.errors import ProtocolError
from sncpeer.protocol.messages import Blame, ChecksumRequest, Checksums
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.link import Link
from sncpeer.swarm.receiving.receiver import Receiver
from sncpeer.swarm.receiving.reception import Arrival, Reception

_CLEAN_SEGMENTS = 8  # in a row, after which a wary peer stops paying for checks
_PATIENCE = 2 * limits.STALL_SECONDS  # for a holder to answer, or to be found
_GRACE = 3.0  # seconds for an honest relay's bad packets to drain after it is warned


@dataclass(slots=True)
class _Audit:
    """The checking of one open segment."""

    since: float  # the request, the answer, or the last gain in rank
    rank: int = 0
    holder: Link | None = None
    seed: bytes = b""
    checker: checksum.Checker | None = None
    answer: Checksums | None = None
    lenders: set[Link] = field(default_factory=set)  # asked for whatever checksums they use
    borrowed: bool = False
    proven: bool = False  # the checker has passed a packet
    pure: bool = False  # the decoder has had nothing that did not pass this checker
    rejected: bool = False  # the checker has refused a packet
    evidence: dict[Link, tuple[Arrival, Link | None, bool]] = field(default_factory=dict)
    tried: set[bytes] = field(default_factory=set)


class Guard:
    def __init__(
        self,
        receiver: Receiver,
        links: Sequence[Link],
        driver: Driver,
        random: Random,
        ban: Callable[[Link, str], None],
    ) -> None:
        self._receiver = receiver
        self._links = links
        self._driver = driver
        self._random = random
        self._ban = ban
        self._wary_for = 0  # segments
        self._audits: dict[int, _Audit] = {}
        self._warned: WeakKeyDictionary[Link, float] = WeakKeyDictionary()
        self.bad_at: float | None = None  # when pollution was last seen

    @property
    def needs_holder(self) -> bool:
        now, audits = self._driver.now(), self._audits.values()
        return any(not each.holder and now - each.since > limits.STALL_SECONDS for each in audits)

    def forget_closed(self) -> None:
        self._audits = {
            i: each for i, each in self._audits.items() if i in self._receiver.receptions
        }

    def is_wary(self, index: int) -> bool:
        return index in self._audits

    def lend(self, index: int) -> Checksums | None:
        audit = self._audits.get(index)
        return audit.answer if audit and audit.checker and audit.proven else None

    def alarm(self) -> None:
        self._wary_for = _CLEAN_SEGMENTS
        for reception in self._receiver.receptions.values():
            self._begin(reception)

    def review(self, reception: Reception) -> None:
        """A reception has opened, failed or completed."""
        if reception.failed:
            self._failed(reception)
        elif not reception.segment.missing:
            self._wary_for = max(0, self._wary_for - 1)
            if audit := self._audits.pop(reception.segment.index, None):
                self._judge(reception, audit)
        elif self._wary_for:
            self._begin(reception)

    def admits(self, index: int, arrival: Arrival) -> bool:
        audit = self._audits.get(index)
        if audit is None or audit.checker is None:
            return True
        if audit.checker.passes(arrival.burst):
            audit.proven = True
            return True
        self._reject(index, audit, arrival)
        return False

    def answered(self, link: Link, message: Checksums) -> None:
        audit = self._audits.get(message.segment)
        if audit is None or audit.checker:
            return
        if (audit.holder, audit.seed) != (link, message.seed) and link not in audit.lenders:
            return
        audit.lenders.discard(link)
        audit.borrowed = (audit.holder, audit.seed) != (link, message.seed)
        audit.holder, audit.answer, audit.proven = link, message, False
        reception = self._receiver.receptions[message.segment]
        segment = reception.segment
        if len(message.values) != segment.code.k * checksum.SIZE:
            raise ProtocolError("its checksums have the wrong length")
        secret = checksum.Checksum(message.seed, segment.width)
        audit.checker = checksum.Checker(secret, segment.code, message.values)
        audit.since, audit.rejected = self._driver.now(), False
        audit.pure = not reception.gained
        self._sift(reception, audit)

    def tick(self) -> None:
        now = self._driver.now()
        if now - self._receiver.gained_at > limits.STALL_SECONDS:
            for link in self._links:
                link.suspect = False  # we can no longer afford to do without anybody
        for index, audit in list(self._audits.items()):
            reception = self._receiver.receptions[index]
            if audit.checker and reception.rank != audit.rank:
                audit.since, audit.rank = now, reception.rank
            elif not (audit.holder or reception.gained):
                audit.since = now  # nobody lends checksums before they have passed a packet
            waited = now - audit.since
            if audit.checker:
                if audit.rejected and waited > limits.STALL_SECONDS and self._doubts(index, audit):
                    self._distrust(reception, audit)
            elif audit.holder and (audit.holder not in self._links or waited > _PATIENCE):
                self._distrust(reception, audit)
            elif not audit.holder and not self._ask(index, audit) and waited > _PATIENCE:
                self._go_unchecked(reception)

    def _begin(self, reception: Reception) -> None:
        segment = reception.segment
        if segment.missing and segment.index not in self._audits:
            audit = self._audits[segment.index] = _Audit(self._driver.now())
            segment.sealed = True
            self._ask(segment.index, audit)

    def _doubts(self, index: int, audit: _Audit) -> bool:
        """Nothing passes: either only polluters are sending, or the checksums are false.

        Another holder can settle that. So can this one, by sending packets that decode or do not.
        """
        assert audit.holder is not None
        silent = self._driver.now() - audit.holder.useful_at > _PATIENCE
        return silent or any(link is not audit.holder for link in self._able(index, audit))

    def _able(self, index: int, audit: _Audit) -> list[Link]:
        return [link for link in self._links if link.has(index) and link.peer_id not in audit.tried]

    def _ask(self, index: int, audit: _Audit) -> bool:
        able = self._able(index, audit)
        if not able:
            for link in self._links if not audit.tried else ():
                if link.exact and link.subscribed and link not in audit.lenders:
                    audit.lenders.add(link)
                    seed = self._driver.secret(checksum.SEED_BYTES)
                    self._driver.send(link, ChecksumRequest(segment=index, seed=seed, borrow=True))
            return False
        audit.holder = self._random.choice([link for link in able if link.holder] or able)
        audit.seed = self._driver.secret(checksum.SEED_BYTES)
        audit.since = self._driver.now()
        self._driver.send(audit.holder, ChecksumRequest(segment=index, seed=audit.seed))
        return True

    def _sift(self, reception: Reception, audit: _Audit) -> None:
        """Check the packets that came before the checksums did."""
        assert audit.checker is not None
        good: list[Arrival] = []
        bad: list[Arrival] = []
        for arrival in chain.from_iterable(reception.arrivals.values()):
            (good if audit.checker.passes(arrival.burst) else bad).append(arrival)
        audit.proven = bool(good)
        if bad or reception.failed:
            audit.pure = True
            self._receiver.restart(reception, good)
        reception.segment.checked = True
        reception.segment.sealed = False
        for arrival in bad:
            if audit.checker:
                self._reject(reception.segment.index, audit, arrival)

    def _distrust(self, reception: Reception, audit: _Audit) -> None:
        """Set the holder's word aside, and ask another."""
        assert audit.holder is not None
        audit.tried.add(audit.holder.peer_id)
        audit.holder, audit.checker, audit.since = None, None, self._driver.now()
        reception.segment.checked = False
        reception.segment.sealed = True
        self._receiver.ask_again(reception.segment.index)
        self._ask(reception.segment.index, audit)

    def _go_unchecked(self, reception: Reception) -> None:
        """With no holder to ask, all that is left is to try again and hope for clean packets."""
        del self._audits[reception.segment.index]
        reception.segment.sealed = False
        if reception.failed:
            self._receiver.restart(reception, [])

    def _failed(self, reception: Reception) -> None:
        self.bad_at = self._driver.now()
        audit = self._audits.get(reception.segment.index)
        if audit and audit.checker and audit.holder:
            if audit.pure:
                if not audit.borrowed:
                    self._ban(audit.holder, "its checksums let bad packets through")
                self._distrust(reception, audit)
            else:
                self._sift(reception, audit)
        self.alarm()

    def _reject(self, index: int, audit: _Audit, arrival: Arrival) -> None:
        assert audit.holder is not None
        link, now = arrival.link, self._driver.now()
        self.bad_at, self._wary_for = now, _CLEAN_SEGMENTS
        audit.rejected = True
        if link is audit.holder and not audit.borrowed:
            self._ban(link, "its packets fail its own checksums")
            self._receiver.discard(link, index)
            self._distrust(self._receiver.receptions[index], audit)
            return
        if link not in audit.evidence and link in self._links:
            self._warned.setdefault(link, now)
            self._receiver.resubscribe(link, index, polluted=True)
        else:
            self._receiver.discard(link, index)
        guilty = arrival.checked or arrival.at > self._warned.get(link, now) + _GRACE
        # An uncoded packet is as its sender got it, so no innocent mixing explains it.
        if audit.proven and (guilty or arrival.burst.coefficients is None):
            self._suspect(link)
        if guilty if link in audit.evidence else len(audit.evidence) < limits.MAX_HOLDER_LINKS:
            # The packets may lie in the segment's own rows, where the truth will replace them.
            arrival.burst = replace(
                arrival.burst, payloads=memoryview(bytes(arrival.burst.payloads))
            )
            audit.evidence[link] = (arrival, None if audit.borrowed else audit.holder, guilty)

    def _suspect(self, link: Link) -> None:
        """Judgement must wait for the segment, but nobody need rely on the link meanwhile."""
        if not link.suspect:
            link.suspect = True
            for other in self._links:
                if (
                    other.exact
                    and other.subscribed
                    and other is not link
                    and (other.holder or not other.near)
                ):
                    self._driver.send(other, Blame(peer_id=link.peer_id))

    def _judge(self, reception: Reception, audit: _Audit) -> None:
        """The segment is known now, so each rejected packet can be compared with the truth."""
        segment = reception.segment
        for arrival, holder, guilty in audit.evidence.values():
            truth = partial(checksum.combine, arrival.burst, segment.code, segment.data)
            self._driver.work(truth, partial(self._sentence, arrival, holder, guilty))

    def _sentence(self, arrival: Arrival, holder: Link | None, guilty: bool, truth: bytes) -> None:
        arrival.link.suspect = False
        if truth == bytes(arrival.burst.payloads):
            self._warned.pop(arrival.link, None)
            if holder:
                self._ban(holder, "its checksums rejected good packets")
        elif guilty:
            self._ban(arrival.link, "it sends corrupt packets")
