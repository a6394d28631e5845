"""Who our neighbours are: whom to dial, whom to let in, and whom to send away.

A peer has a bounded number of links, whatever the swarm's size. One that is cut off says so when
it dials, and a full peer then makes room, so that peers without data cannot lock each other in.
"""

import math
from collections.abc import Callable
from itertools import islice
from random import Random

from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.protocol.messages import WIRE_VERSION, Hello, Peers
from sncpeer.swarm.contacts import AddressBook, Entry, Source
from sncpeer.swarm.link import Link

_FIRST_DIALS = 4  # the rest wait for longer peer lists, or early peers would form a clique
_DIAL_SECONDS = 0.1
_SLOW_DIAL = 1.0  # seconds after which we stop counting on a dial
_NEEDY_DIAL_SECONDS = 1.0
_EVICTION_SECONDS = 0.25  # between two evictions
_TENURE_SECONDS = limits.STALL_SECONDS  # for which a new link is safe from eviction
_FIRST_BAN_SECONDS = 30.0  # doubling with each offence; none is for good, as blame can be wrong
_LONGEST_BAN_SECONDS = 600.0


class Membership:
    def __init__(self, peer_id: bytes, random: Random, drop: Callable[[Link, str], None]) -> None:
        self.peer_id = peer_id
        self.book = AddressBook(random)
        self.links: dict[bytes, Link] = {}
        self.dialling: dict[Entry, float] = {}
        self.ready = False  # we have the manifest
        self.holder = False  # and all of the content
        self.needy = False  # we are cut off from what we lack
        self._random = random
        self._drop = drop
        self._bans: dict[bytes, tuple[float, float]] = {}  # peer id -> (until, length)
        self._dial_at = self._needy_dial_at = self._evict_at = -math.inf

    def hello(
        self, addresses: tuple[Address, ...], port: int, now: float, refusal: str = ""
    ) -> Hello:
        return Hello(
            peer_id=self.peer_id,
            addresses=addresses,
            port=port,
            ready=self.ready,
            holder=self.holder,
            needy=self.needy,
            refusal=refusal,
            contacts=self.book.sample(self.links, now),
        )

    def hear(self, message: Hello | Peers) -> None:
        for contact in message.contacts:
            if contact.addresses and contact.peer_id != self.peer_id:
                self.book.learn(contact.addresses, Source.GOSSIP, contact.peer_id)

    def dials(self, now: float) -> list[Entry]:
        """Whom to dial now. Each must end in `admit` or in `dial_failed`."""
        planned = len(self.links) + sum(now - at < _SLOW_DIAL for at in self.dialling.values())
        wanted = max(_FIRST_DIALS - planned, planned < limits.NEIGHBOURS and now >= self._dial_at)
        if self.links and not self.ready:
            wanted = 0  # the manifest is on its way
        elif self.needy and now >= self._needy_dial_at:
            wanted, self._needy_dial_at = max(wanted, 1), now + _NEEDY_DIAL_SECONDS
        chosen = []
        for entry in self.book.given:
            welcome = not entry.declined or self.needy or not self.links
            if welcome and (planned < self._capacity or self.needy) and self._begin(entry, now):
                chosen.append(entry)
        if wanted > 0:
            self._dial_at = now + _DIAL_SECONDS
            others = [e for e in self.book.entries.values() if e.source is not Source.GIVEN]
            self._random.shuffle(others)
            others.sort(key=lambda entry: entry.failures > 0)
            chosen += islice((entry for entry in others if self._begin(entry, now)), wanted)
        return chosen

    def expects_more(self) -> bool:
        """Whether there are peers that we have heard of and are yet to try."""
        return any(
            not entry.failures and entry.peer_id not in self.links
            for entry in self.book.entries.values()
        )

    def dial_failed(self, entry: Entry, now: float) -> None:
        self.dialling.pop(entry, None)
        entry.failed(now, self._random, eager=entry.source is Source.GIVEN or not self.links)

    def admit(
        self, hello: Hello, addresses: tuple[Address, ...], dialled: Entry | None, now: float
    ) -> Link | str:
        """A link to the peer that said this and can be reached there, or why there is none."""
        if addresses and hello.peer_id != self.peer_id:
            self.book.met(addresses, hello.peer_id, now)
        self.hear(hello)
        refusal = hello.refusal or self._refusal(hello, dialled is not None, now)
        if dialled:
            # An address such as a container bridge's leads to us, while the others are still good.
            if refusal != "self" or self.holder:
                dialled.peer_id = hello.peer_id
            dialled.declined = refusal in ("full", "complete")
            # Even a link that is made backs off, in case it is dropped again at once.
            self.dial_failed(dialled, now)
        if refusal:
            return refusal
        link = Link(hello.peer_id, now, dialled is not None, hello.holder, hello.ready)
        link.useful_at = now
        self.links[link.peer_id] = link
        return link

    def remove(self, link: Link, now: float) -> None:
        if self.links.get(link.peer_id) is link:
            del self.links[link.peer_id]
            for entry in self.book.entries.values():
                if entry.peer_id == link.peer_id and now - link.opened_at > _TENURE_SECONDS:
                    entry.failures = 0
                    entry.failed(now, self._random, eager=True)

    def dismiss(self, link: Link, reason: str, now: float) -> None:
        if self.links.get(link.peer_id) is link:
            self.remove(link, now)
            self._drop(link, reason)

    def ban(self, link: Link, reason: str, now: float) -> None:
        if self.is_banned(link.peer_id, now):
            return
        _, last = self._bans.pop(link.peer_id, (0.0, _FIRST_BAN_SECONDS / 2))
        length = min(2 * last, _LONGEST_BAN_SECONDS)
        self._bans[link.peer_id] = (now + length, length)
        if len(self._bans) > limits.MAX_CONTACTS:
            del self._bans[next(iter(self._bans))]
        self.dismiss(self.links.get(link.peer_id, link), f"banned: {reason}", now)

    def is_banned(self, peer_id: bytes | None, now: float) -> bool:
        return peer_id in self._bans and now < self._bans[peer_id][0]

    @property
    def _capacity(self) -> int:
        return limits.MAX_HOLDER_LINKS if self.holder else limits.MAX_NEIGHBOURS

    def _begin(self, entry: Entry, now: float) -> bool:
        """Count the entry as being dialled, unless there is a reason not to dial it now."""
        known = entry.peer_id
        if entry.retry_at > now or entry in self.dialling or len(self.dialling) >= limits.MAX_DIALS:
            return False
        if self.holder and entry.source is Source.GOSSIP:
            return False
        if known and (known in self.links or known == self.peer_id or self.is_banned(known, now)):
            return False
        if known and any(other.peer_id == known for other in self.dialling):
            return False
        self.dialling[entry] = now
        return True

    def _refusal(self, hello: Hello, outgoing: bool, now: float) -> str:
        if hello.version < WIRE_VERSION:
            return "version"
        if hello.peer_id == self.peer_id:
            return "self"
        if self.is_banned(hello.peer_id, now):
            return "banned"
        if self.holder and hello.holder:
            return "complete"
        if not self.ready and not hello.ready:
            return "empty"
        if twin := self.links.get(hello.peer_id):
            # When two peers dial each other, both keep the link that the lower id dialled.
            if twin.outgoing == outgoing or outgoing != (self.peer_id < hello.peer_id):
                return "duplicate"
            self.dismiss(twin, "duplicate", now)
        if len(self.links) >= self._capacity and not (
            (hello.needy or self.needy) and self._evict(now)
        ):
            return "full"
        return ""

    def _evict(self, now: float) -> bool:
        old = [link for link in self.links.values() if now - link.opened_at > _TENURE_SECONDS]
        if not old or now < self._evict_at:
            return False
        self._evict_at = now + _EVICTION_SECONDS
        self.dismiss(min(old, key=lambda link: link.useful_at), "made room", now)
        return True
