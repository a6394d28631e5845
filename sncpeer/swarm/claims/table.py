"""For each block, the highest claim that has been heard of.

A claim is one number: an attempt, a stage and the claimant's ticket, in that order of weight. So
peers agree whatever the order in which they hear, and to take a block over is to count one more
attempt.
"""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from sncpeer import limits
from sncpeer.protocol.manifest import DIGEST_BYTES

TICKET_BITS, _STAGE_BITS, _LAST_ATTEMPT = 32, 2, (1 << 28) - 1
NO_DIGEST = bytes(DIGEST_BYTES)


class Stage(IntEnum):
    FREE = 0
    CLAIMED = 1  # its claimant waits a moment, in case somebody else has claimed it too
    READING = 2
    READ = 3


def claim_of(attempt: int, stage: Stage, ticket: int) -> int:
    return (min(attempt, _LAST_ATTEMPT) << _STAGE_BITS | stage) << TICKET_BITS | ticket


def attempt_of(claim: int) -> int:
    return claim >> TICKET_BITS + _STAGE_BITS


def stage_of(claim: int) -> Stage:
    return Stage(claim >> TICKET_BITS & (1 << _STAGE_BITS) - 1)


def ticket_of(claim: int) -> int:
    return claim % (1 << TICKET_BITS)


class ClaimTable:
    def __init__(self, digests: bytearray, ticket: int, name: str) -> None:
        """`digests` are the manifest's, which it fills in. The other two are this peer's."""
        self.ticket = ticket
        self.name = name
        self.names: dict[int, str] = {}  # of the peers that read, by ticket
        self.digests = digests
        self.unsaved: set[int] = set()  # blocks whose digests have changed
        count = len(digests) // DIGEST_BYTES
        self.claims = np.zeros(count, np.int64)
        self.stages = np.zeros(count, np.uint8)
        self.since = np.zeros(count)  # when we heard of each claim

    def digest(self, block: int) -> bytes:
        """Empty while it is unknown."""
        digest = bytes(self.digests[block * DIGEST_BYTES : (block + 1) * DIGEST_BYTES])
        return b"" if digest == NO_DIGEST else digest

    def set_digest(self, block: int, digest: bytes) -> None:
        if digest != self.digest(block):
            self.digests[block * DIGEST_BYTES : (block + 1) * DIGEST_BYTES] = digest or NO_DIGEST
            self.unsaved.add(block)

    def set_claim(self, block: int, claim: int, now: float) -> None:
        self.claims[block], self.stages[block], self.since[block] = claim, stage_of(claim), now

    def next_claim(self, block: int, stage: Stage) -> int:
        """Ours, and higher than the one that stands."""
        claim = self.claims.item(block)
        goes_on = ticket_of(claim) == self.ticket or stage_of(claim) is Stage.FREE
        attempt = attempt_of(claim) + (not goes_on or stage_of(claim) >= stage)
        return claim_of(attempt, stage, self.ticket)

    def add_names(self, names: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
        """Returns those that are new."""
        new = [each for each in names if each[0] not in self.names]
        self.names.update(new := new[: limits.MAX_FLEET - len(self.names)])
        return new

    def readers_of(self, blocks: Iterable[int]) -> list[str]:
        """The names of the other peers that have read any of them."""
        tickets = {ticket_of(self.claims.item(block)) for block in blocks} - {self.ticket}
        return sorted({self.names.get(ticket, "an unknown peer") for ticket in tickets})

    def start_from(self, held: bytes, now: float) -> None:
        """A digest that an earlier run knew is of no use without its block."""
        for block, is_held in enumerate(held):
            if not is_held:
                self.set_digest(block, b"")
                self.set_claim(block, 0, now)
            elif self.stages[block] != Stage.READ:
                self.set_claim(block, self.next_claim(block, Stage.READ), now)
        if 1 in held:
            self.add_names([(self.ticket, self.name)])
