"""The tree: every peer dials one parent, and the root is a seeder if one can be reached.

Each peer knows its ancestors, so it never takes a descendant for its parent. A peer without a
parent joins any other tree. One whose root is no seeder keeps looking, and moves to a better tree
with all that is below it. So trees only merge, and a fleet holds together when its seeder leaves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import Contact, Contacts
from sncpeer.protocol.fleet_messages import Greeting, Lineage
from sncpeer.protocol.reasons import Refusal
from sncpeer.swarm.neighbours.contacts import AddressBook, FoundBy, KnownPeer

CONTACTS_SENT = 8
_FIRST_SECONDS = 0.1  # of a back-off, which doubles
_EAGER_SECONDS = 2.0  # at most, between dials of the id's addresses, while there is news to expect
_IDLE_SECONDS = 30.0  # at most, between any other dials
_HEAD_START_SECONDS = 0.5  # that the id's addresses have over other contacts
_REFERRAL_SECONDS = 2.0  # for which a full parent's children are tried before it is dialled again
_MOST_DIALS = 8


@dataclass(eq=False, slots=True)
class TreeLink:
    """A link of the tree."""

    peer_id: bytes
    addresses: tuple[Address, ...]
    opened_at: float
    entry: KnownPeer | None = None  # that we dialled, if it leads to our parent


class FleetTree:
    def __init__(self, peer_id: bytes, random: Random, anchor: bool) -> None:
        """An `anchor` is a seeder."""
        self.peer_id = peer_id
        self.book = AddressBook(random)
        self.parent: TreeLink | None = None
        self.children: dict[bytes, TreeLink] = {}
        self.ancestors: tuple[bytes, ...] = ()
        self.anchor = self.anchored = anchor
        self.moves = 0  # grows whenever we or an ancestor change places
        self.eager = True
        self.closed = False  # to children
        self.leaving = False
        self.dialling: set[KnownPeer] = set()
        self._random = random
        self._full: set[KnownPeer] = set()  # they had no room for us, since we last had a parent
        self._search_at: float | None = None  # when a contact is next to be dialled
        self._search_gap = _FIRST_SECONDS

    def links(self) -> list[TreeLink]:
        return [*self.children.values(), *([self.parent] if self.parent else [])]

    def leave(self) -> None:
        """We need a parent for a moment only, so one that was full will now make room."""
        self.leaving = True
        for entry in self._full:
            entry.retry_at = -math.inf

    # Dialling.

    def dials(self, now: float) -> list[KnownPeer]:
        """Whom to dial now. Each must end in `attach` or in `dial_failed`."""
        if self._search_at is None:
            self._search_at = now + _HEAD_START_SECONDS
        due = [entry for entry in self._candidates() if entry.retry_at <= now]
        chosen = [entry for entry in due if entry.source is FoundBy.GIVEN]
        others = [entry for entry in due if entry.source is not FoundBy.GIVEN]
        self._random.shuffle(others)
        others.sort(key=lambda entry: entry.failures)
        if self.leaving and not (chosen or any(e.source is FoundBy.GIVEN for e in self.dialling)):
            chosen = [entry for entry in others if not entry.failures]
        elif others and now >= self._search_at:
            chosen.append(others[0])
            is_placed = self.parent or (self.anchor and self.children)
            self._search_gap = min(1.5 * self._search_gap, self._longest_gap(eager=not is_placed))
            self._search_at = now + (_IDLE_SECONDS if is_placed else self._search_gap)
        chosen = chosen[: _MOST_DIALS - len(self.dialling)]
        self.dialling.update(chosen)
        return chosen

    def next_dial_at(self) -> float:
        if len(self.dialling) >= _MOST_DIALS:
            return math.inf
        return min(
            (
                entry.retry_at
                if entry.source is FoundBy.GIVEN
                else max(entry.retry_at, self._search_at or 0)
                for entry in self._candidates()
            ),
            default=math.inf,
        )

    @property
    def has_hope(self) -> bool:
        """Whether there is a contact left that has not failed us."""
        entries = (*self._candidates(), *self.dialling)
        return any(not entry.failures or entry in self._full for entry in entries)

    @property
    def awaits_origin(self) -> bool:
        given = (entry for entry in self.book.given if entry.peer_id != self.peer_id)
        return not self.anchored and any(not entry.failures for entry in given)

    def _candidates(self) -> Iterator[KnownPeer]:
        if self.parent and (self.anchored or self.anchor or self.leaving):
            return
        known = {self.peer_id, *self.children, *self.ancestors}
        for entry in self.book.entries.values():
            # Whoever is at an address that we were given may be another by now.
            is_new = entry.peer_id not in known or (
                entry.source is FoundBy.GIVEN
                and entry.peer_id != self.peer_id
                and not (self.parent and self.parent.entry is entry)
            )
            is_worth_it = not (self.anchor and entry.source is FoundBy.GOSSIP)
            if is_new and is_worth_it and entry not in self.dialling:
                yield entry

    def _longest_gap(self, eager: bool) -> float:
        return _EAGER_SECONDS if eager and self.eager else _IDLE_SECONDS

    def dial_failed(self, entry: KnownPeer, now: float) -> None:
        self.dialling.discard(entry)
        self._full.discard(entry)
        longest = self._longest_gap(eager=entry.source is FoundBy.GIVEN)
        delay = min(_FIRST_SECONDS * 2 ** min(entry.failures, 10), longest)
        entry.retry_at = now + delay * self._random.uniform(1, 1.5)
        entry.failures += 1

    # Greeting.

    def greeting(self, addresses: tuple[Address, ...], port: int, refusal: str) -> Greeting:
        return Greeting(
            peer_id=self.peer_id,
            addresses=addresses,
            port=port,
            ancestors=self.ancestors,
            anchored=self.anchored,
            needy=self.leaving or (bool(self._full) and self._search_gap > _REFERRAL_SECONDS / 4),
            refusal=refusal,
            contacts=self.contacts(),
        )

    def contacts(self) -> Contacts:
        links = [link for link in self.links() if link.addresses]
        return tuple(
            Contact(peer_id=link.peer_id, addresses=link.addresses, zone="")
            for link in self._random.sample(links, min(len(links), CONTACTS_SENT))
        )

    def learn(self, contacts: Contacts) -> None:
        for contact in contacts:
            if contact.addresses and contact.peer_id != self.peer_id:
                entry = self.book.learn(contact.addresses, FoundBy.GOSSIP)
                if entry.peer_id != contact.peer_id and entry.source is not FoundBy.GIVEN:
                    entry.peer_id, entry.failures, entry.retry_at = contact.peer_id, 0, -math.inf

    def yields_to(self, greeting: Greeting) -> bool:
        """Whether we should give up our parent: a seeder that can be dialled is the best root."""
        return self.anchor and not self.anchored and not greeting.anchored

    def adopt(
        self, greeting: Greeting, addresses: tuple[Address, ...], now: float
    ) -> TreeLink | str:
        """A child that can be reached there, or why it cannot be one."""
        self.learn((Contact(peer_id=greeting.peer_id, addresses=addresses),))
        room = limits.MAX_NEEDY_CHILDREN if greeting.needy else limits.MAX_CHILDREN
        if greeting.peer_id == self.peer_id:
            return Refusal.SELF
        if self.closed or self.leaving:
            return Refusal.LEAVING
        if greeting.peer_id in (*self.ancestors, *self.children):
            return Refusal.RELATED
        if greeting.ancestors and self._rank() >= _rank_of(greeting):
            return Refusal.NO_BETTER
        if len(self.children) >= room or len(self.ancestors) >= limits.MAX_DEPTH:
            return Refusal.FULL
        link = self.children[greeting.peer_id] = TreeLink(greeting.peer_id, addresses, now)
        return link

    def is_better(self, answer: Greeting, entry: KnownPeer, now: float) -> bool:
        """Whether the peer that answered our dial should be our parent. If so, `attach`."""
        entry.peer_id = (
            answer.peer_id if answer.refusal != Refusal.SELF or self.anchor else entry.peer_id
        )
        self.learn(answer.contacts)
        fits = self.peer_id not in answer.ancestors and len(answer.ancestors) < limits.MAX_DEPTH
        if fits and not answer.refusal and (not self.parent or _rank_of(answer) < self._rank()):
            return True
        was_full = entry in self._full
        self.dial_failed(entry, now)
        if answer.refusal == Refusal.FULL:
            self._full.add(entry)
            wait = _FIRST_SECONDS if self.leaving else _REFERRAL_SECONDS
            entry.retry_at = now + wait * self._random.uniform(1, 1.5)
            # If its children are of no use either, the gap will have grown by the next time.
            self._search_at = now
            self._search_gap = _REFERRAL_SECONDS if was_full else self._search_gap
        elif answer.refusal == Refusal.NO_BETTER:
            entry.retry_at = now + _IDLE_SECONDS
        return False

    def attach(self, answer: Greeting, entry: KnownPeer, now: float) -> TreeLink:
        self.dialling.discard(entry)
        self._full.clear()
        self._search_at = now + _IDLE_SECONDS
        self.parent = TreeLink(answer.peer_id, entry.addresses, now, entry)
        self.follow(Lineage(ancestors=answer.ancestors, anchored=answer.anchored))
        return self.parent

    def follow(self, lineage: Lineage) -> bool:
        """Our parent has moved. False if it cannot stay our parent."""
        assert self.parent is not None
        if self.peer_id in lineage.ancestors or len(lineage.ancestors) >= limits.MAX_DEPTH:
            return False
        self.ancestors, self.anchored = (*lineage.ancestors, self.parent.peer_id), lineage.anchored
        self.moves += 1
        return True

    def remove(self, link: TreeLink, now: float) -> None:
        if self.children.get(link.peer_id) is link:
            del self.children[link.peer_id]
        elif self.parent is link and link.entry:
            self.parent, self.ancestors, self.anchored = None, (), self.anchor
            self.moves += 1
            self._search_at, self._search_gap = now + _HEAD_START_SECONDS, _FIRST_SECONDS
            self.dial_failed(link.entry, now)
            # A link that breaks at once must not be made again at once.
            for entry in self.book.given:
                if entry is not link.entry or now - link.opened_at > _EAGER_SECONDS:
                    entry.failures, entry.retry_at = 0, now

    def _rank(self) -> tuple[bool, bytes]:
        """Of our tree. The lower is the better."""
        return not self.anchored, (*self.ancestors, self.peer_id)[0]


def _rank_of(greeting: Greeting) -> tuple[bool, bytes]:
    return not greeting.anchored, (*greeting.ancestors, greeting.peer_id)[0]
