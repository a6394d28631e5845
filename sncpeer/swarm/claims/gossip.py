"""Spreading the table of claims. A block's digest always crosses a link before its packets do."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol.manifest import DIGEST_BYTES
from sncpeer.protocol.messages import Claims
from sncpeer.swarm.claims.table import ClaimTable, Stage, stage_of, ticket_of
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context


@dataclass(slots=True)
class _Told:
    up_to: int = 0  # it has been sent the table up to this block
    names_up_to: int = 0
    is_asked: bool = True  # for the next page
    has_all: bool = False
    ticket: int | None = None  # its own
    untold: set[int] = field(default_factory=set)  # blocks whose claims have changed since


class ClaimGossip:
    def __init__(self, context: Context, table: ClaimTable) -> None:
        self.table = table
        self.heard: Callable[[Link, int, int, int], None] = lambda *_: None  # block, old, new
        self._holdings, self._driver = context.holdings, context.driver
        self._links: dict[Link, _Told] = {}

    def greet(self, link: Link) -> bool:
        """Send it the table, a page at a time. Returns whether it has had all."""
        told, table = self._links.setdefault(link, _Told()), self.table
        if told.is_asked and not told.has_all:
            page = range(told.up_to, min(told.up_to + limits.MAX_CLAIMS_SENT, len(table.claims)))
            told.up_to, told.is_asked = page.stop, False
            told.has_all = page.stop == len(table.claims)
            self._send(link, told, [b for b in page if table.claims[b]], not told.has_all)
            self.flush()
        return told.has_all

    def disconnect(self, link: Link) -> None:
        self._links.pop(link, None)

    def announce(self, block: int, claim: int, but: Link | None = None) -> None:
        self.table.set_claim(block, claim, self._driver.now())
        for link, told in self._links.items():
            if link is not but and block < told.up_to:
                told.untold.add(block)

    def hear(self, link: Link, message: Claims) -> None:
        told, table = self._links.setdefault(link, _Told()), self.table
        told.is_asked |= message.wants_more
        told.ticket = message.ticket
        table.add_names(message.names)
        for block, claim, digest in message.claims:
            if block >= len(table.claims) or len(digest) not in (0, DIGEST_BYTES):
                raise ProtocolError("it claimed a block that does not exist")
            known, ours = table.claims.item(block), table.digest(block)
            if self._holdings.verified[block] and digest not in (b"", ours):
                continue  # one of the two is wrong, and the file's own digest will show which
            if digest and (claim > known or not ours):
                table.set_digest(block, digest)
            if claim > known:
                # Its claimant is told too, and so learns how long a claim takes to spread.
                is_own = stage_of(claim) is Stage.CLAIMED and ticket_of(claim) == told.ticket
                self.announce(block, claim, None if is_own else link)
            elif claim == known:
                told.untold.discard(block)
            self.heard(link, block, known, claim)
        if message.has_more:
            self._driver.send(link, Claims(table.ticket, wants_more=True))

    def flush(self) -> None:
        for link, told in self._links.items():
            while told.untold or (told.up_to and told.names_up_to < len(self.table.names)):
                count = min(len(told.untold), limits.MAX_CLAIMS_SENT)
                self._send(link, told, [told.untold.pop() for _ in range(count)], False)

    def _send(self, link: Link, told: _Told, blocks: list[int], has_more: bool) -> None:
        table, names = self.table, list[tuple[int, str]]()
        if told.names_up_to < len(table.names):
            names = list(table.names.items())[told.names_up_to :][: limits.MAX_STATUSES_SENT]
            told.names_up_to += len(names)
        claims = tuple((block, table.claims.item(block), table.digest(block)) for block in blocks)
        self._driver.send(link, Claims(table.ticket, claims, tuple(names), has_more))
