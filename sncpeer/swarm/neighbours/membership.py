"""Who our neighbours are: whom to dial, whom to let in, and whom to send away.

A peer has a few links, whatever the swarm's size. A full peer makes room for a newcomer by dropping
a link at random, which keeps the graph random however the swarm grew. It also makes room for one
that is cut off, so that peers without data cannot lock each other in.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from random import Random

from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.protocol.messages import WIRE_VERSION, Hello, Peers
from sncpeer.protocol.reasons import Cause, Reason, Refusal
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.contacts import AddressBook, FoundBy, KnownPeer

_GOSSIP_SECONDS = (0.25, 10.0)  # between peer lists, doubling from the first to the second
_RECALLS = 12  # about a minute of them
_SLOW_DIAL = 1.0  # seconds after which we stop counting on a dial
_NEEDY_DIAL_SECONDS = 1.0
_EVICTION_SECONDS = 0.25  # between two evictions
_TENURE_SECONDS = limits.STALL_SECONDS  # for which a new link is safe from eviction
_FIRST_BAN_SECONDS = 30.0  # doubling with each offence; none is for good, as blame can be wrong
_LONGEST_BAN_SECONDS = 600.0


class Membership:
    def __init__(
        self,
        peer_id: bytes,
        random: Random,
        drop: Callable[[Link, Reason], None],
        *,
        zone: str = "",
        informed: bool = True,
        mute: bool = False,
    ) -> None:
        self.peer_id = peer_id
        self.zone = zone
        self.informed = informed and not mute
        self.mute = mute
        self.book = AddressBook(random)
        self.links: dict[bytes, Link] = {}
        self.dialling: dict[KnownPeer, float] = {}
        self.ready = False  # we have the manifest
        self.holder = False  # we have all of the content
        self.sated = False  # we have all that we want of it
        self.finishing = False  # all that we want has come, but is not yet verified and written
        self.needy = False  # we are cut off from what we lack
        self._random = random
        self._drop = drop
        self._bans: dict[bytes, tuple[float, float]] = {}  # peer id -> (until, length)
        self._needy_dial_at = self._evict_at = -math.inf
        self._first_link_at = math.inf
        self._has_zones = False  # we have heard of a peer in another
        self._zone_peers = 0  # besides us, that are alive as far as we know
        self._dialled = 0  # times
        self._is_replacing = False  # a link, so we dial although we may have enough
        self._gossip_at, self._gossip_gap, self._gossiped = -math.inf, _GOSSIP_SECONDS[0], 0

    def has_company(self) -> bool:
        """Whether another peer of our zone may want packets from us, now or in a moment."""
        linked = any(link.near and not link.complete for link in self.links.values())
        return linked or (
            self._dialled <= limits.NEIGHBOURS and len(self.book.entries) > len(self.links)
        )

    def hello(
        self,
        addresses: tuple[Address, ...],
        port: int,
        now: float,
        answering: Hello | None = None,
        refusal: str = "",
    ) -> Hello:
        asked = answering is not None and (answering.needy or not answering.ready)
        return Hello(
            peer_id=self.peer_id,
            addresses=addresses,
            port=port,
            ready=self.ready,
            holder=self.holder,
            sated=self.sated,
            needy=self.needy,
            refusal=refusal,
            contacts=self.book.sample(self.links, now) if refusal or asked or self._informs else (),
            zone=self.zone,
            new=self._is_replacing or self._dialled <= limits.NEIGHBOURS + len(self.book.given),
            informed=self.informed,
            mute=self.mute,
        )

    def reaches_most(self) -> bool:
        """Whether we have informed links, and no others, to most of a small swarm."""
        is_informed = all(link.informed for link in self.links.values())
        return self._is_mesh and is_informed and 2 * len(self.links) > self._zone_peers

    @property
    def crowded(self) -> bool:
        """Whether our zone has so many peers that packets go through several relays."""
        return self._zone_peers > limits.MESH

    @property
    def is_sparse(self) -> bool:
        """Whether our zone has more peers than we dial, as a crowd has."""
        return self._zone_peers > (limits.MESH if self._is_mesh else limits.NEIGHBOURS)

    @property
    def _is_mesh(self) -> bool:
        """A few peers do best by all linking to all, and passing on whatever they are dealt."""
        return not (self.crowded or (self.informed and self._has_zones))

    @property
    def _informs(self) -> bool:
        """In a small crowd everybody hears of everybody from a holder, if there is one."""
        return self.holder or self.crowded or not any(link.holder for link in self.links.values())

    def hear(self, message: Hello | Peers, now: float) -> None:
        for contact in message.contacts:
            if contact.addresses and contact.peer_id != self.peer_id:
                entry = self.book.learn(contact.addresses, FoundBy.GOSSIP, contact.peer_id)
                # A newcomer knows of us and is dialling. To dial too would double the handshakes.
                if isinstance(message, Peers) and entry.heard_at < 0 and not self.needy:
                    entry.retry_at = max(entry.retry_at, now + _SLOW_DIAL)
                entry.heard_at, entry.zone = now, entry.zone or contact.zone
                self._has_zones |= contact.zone != self.zone
        self._zone_peers = self.book.count(self.zone, now)

    def gossip(self, now: float) -> Iterator[tuple[Link, Peers]]:
        """The peer lists that are due."""
        self._gossip_at = max(self._gossip_at, min(self._first_link_at, now))
        gap = self._gossip_gap if self.book.meetings != self._gossiped else _GOSSIP_SECONDS[1]
        if now < self._gossip_at + gap or not (self.links and self._informs):
            return
        self._gossip_gap = min(2 * self._gossip_gap, _GOSSIP_SECONDS[1])
        self._gossip_at, self._gossiped = now, self.book.meetings
        peers = Peers(contacts=self.book.sample(self.links, now))
        for link in self.links.values():
            if link.ready:  # or it is not reading yet, and would get them all at once
                yield link, peers

    def dials(self, now: float) -> list[KnownPeer]:
        """Whom to dial now. Each must end in `admit` or in `dial_failed`."""
        chosen: list[KnownPeer] = []
        if self.finishing or self._has_enough():
            return chosen
        for entry in self.book.given:
            welcome = not entry.declined or self.needy or not self.links
            if welcome and self._may_dial(entry, now) and (self.needy or self._has_room(self.zone)):
                chosen.append(self._begin(entry, now))
        if self.links and not self.ready and now - self._first_link_at < _SLOW_DIAL:
            return chosen  # the manifest is on its way
        extra = self.needy and now >= self._needy_dial_at
        if extra:
            self._needy_dial_at = now + _NEEDY_DIAL_SECONDS
        extra |= self._is_replacing and not self.dialling
        others = [
            entry
            for entry in self.book.entries.values()
            if entry.peer_id not in self.links and entry.source is not FoundBy.GIVEN
        ]
        if not others:
            return chosen
        # The origin's link brings little, as all of a crowd share it.
        origin = next((link for link in self.links.values() if link.holder), None)
        planned = Counter(link.zone for link in self.links.values() if link is not origin)
        planned.update(entry.zone for entry, at in self.dialling.items() if now - at < _SLOW_DIAL)
        # The first of a crowd would take it for a small swarm, until their first links are made.
        knows_size = not self.informed or (len(self.links) > 1 and not self.dialling)
        wanted = limits.MESH if self._is_mesh and knows_size else limits.NEIGHBOURS
        if planned[self.zone] >= wanted and not extra:
            others = [entry for entry in others if entry.zone != self.zone]
        self._random.shuffle(others)
        for entry in sorted(others, key=lambda entry: entry.failures > 0):
            zone = entry.zone if entry.peer_id else self.zone
            short = planned[zone] < (wanted if zone == self.zone else limits.ZONE_LINKS)
            if self._may_dial(entry, now) and (extra or (short and self._has_room(zone))):
                chosen.append(self._begin(entry, now))
                planned[zone] += 1
                extra = False
        return chosen

    def _has_enough(self) -> bool:
        """As is so nearly always, and then the book need not be searched."""
        enough = limits.MESH if self._is_mesh else limits.NEIGHBOURS
        if self.needy or self._is_replacing or len(self.links) <= enough:
            return False
        linked = all(entry.peer_id in self.links or entry.declined for entry in self.book.given)
        return linked and not self._has_zones

    def dial_failed(self, entry: KnownPeer, now: float) -> None:
        self.dialling.pop(entry, None)
        entry.failed(now, self._random, eager=entry.source is FoundBy.GIVEN or not self.links)

    def admit(
        self, hello: Hello, addresses: tuple[Address, ...], dialled: KnownPeer | None, now: float
    ) -> Link | str:
        """A link to the peer that said this and can be reached there, or why there is none."""
        if addresses and hello.peer_id != self.peer_id:
            self.book.met(addresses, hello.peer_id, hello.zone, now)
        self.hear(hello, now)
        self._has_zones |= hello.zone != self.zone
        refusal = hello.refusal or self._refusal(hello, dialled is not None, now)
        if dialled:
            # An address such as a container bridge's leads to us, while the others are still good.
            if refusal != Refusal.SELF or self.holder:
                dialled.peer_id = hello.peer_id
            dialled.declined = refusal in (Refusal.FULL, Refusal.COMPLETE)
            # Even a link that is made backs off, in case it is dropped again at once.
            self.dial_failed(dialled, now)
        if refusal:
            return refusal
        link = Link(
            hello.peer_id,
            now,
            outgoing=dialled is not None,
            holder=hello.holder,
            ready=hello.ready,
            informed=hello.informed and self.informed,
            mute=hello.mute,
            zone=hello.zone,
            near=hello.zone == self.zone,
            complete=hello.holder or hello.sated,
            useful_at=now,
        )
        self._first_link_at = min(self._first_link_at, now)
        self._is_replacing &= not (link.outgoing and link.near)
        self.links[link.peer_id] = link
        return link

    def remove(self, link: Link, now: float) -> None:
        if self.links.get(link.peer_id) is link:
            del self.links[link.peer_id]
            for entry in self.book.entries.values():
                if entry.peer_id == link.peer_id and now - link.opened_at > _TENURE_SECONDS:
                    entry.failures = 0
                    entry.failed(now, self._random, eager=True)

    def lost(self, link: Link) -> None:
        """The link fell silent, as links do when our own address changes."""
        for entry in self.book.entries.values():
            if entry.peer_id == link.peer_id:
                entry.lost = not link.complete

    def next_dial_at(self) -> float:
        entries = (e for e in self.book.entries.values() if e.peer_id != self.peer_id)
        return min((e.retry_at for e in entries if self._is_worth_dialling(e)), default=math.inf)

    def dismiss(self, link: Link, reason: Reason, now: float) -> None:
        if self.links.get(link.peer_id) is link:
            self.remove(link, now)
            self._drop(link, reason)

    def replace(self, link: Link, now: float) -> None:
        self._is_replacing = True
        self.dismiss(link, Reason("made room"), now)

    def ban(self, link: Link, reason: str, now: float) -> None:
        if self.is_banned(link.peer_id, now):
            return
        _, last = self._bans.pop(link.peer_id, (0.0, _FIRST_BAN_SECONDS / 2))
        length = min(2 * last, _LONGEST_BAN_SECONDS)
        self._bans[link.peer_id] = (now + length, length)
        if len(self._bans) > limits.MAX_CONTACTS:
            del self._bans[next(iter(self._bans))]
        link = self.links.get(link.peer_id, link)
        self.dismiss(link, Reason(f"banned: {reason}", Cause.MISBEHAVED), now)

    def is_banned(self, peer_id: bytes | None, now: float) -> bool:
        return peer_id in self._bans and now < self._bans[peer_id][0]

    def banned(self, now: float) -> frozenset[bytes]:
        return frozenset(peer_id for peer_id in self._bans if self.is_banned(peer_id, now))

    def _has_room(self, zone: str) -> bool:
        if len(self.links) >= limits.MAX_LINKS:
            return False
        mates = sum(link.near and not link.holder for link in self.links.values())
        return self.holder or zone != self.zone or self._is_mesh or mates < limits.MAX_NEIGHBOURS

    def _begin(self, entry: KnownPeer, now: float) -> KnownPeer:
        self.dialling[entry] = now
        self._dialled += entry.zone == self.zone or entry.source is FoundBy.GIVEN
        return entry

    def _is_worth_dialling(self, entry: KnownPeer) -> bool:
        """A holder waits to be dialled, except by those that may not know where it is."""
        recalled = entry.lost and entry.failures < _RECALLS
        unknown = self._first_link_at == math.inf and not entry.failures
        return not self.sated or entry.source is not FoundBy.GOSSIP or recalled or unknown

    def _may_dial(self, entry: KnownPeer, now: float) -> bool:
        known = entry.peer_id
        if entry.retry_at > now or entry in self.dialling or len(self.dialling) >= limits.MAX_DIALS:
            return False
        if not self._is_worth_dialling(entry):
            return False
        if known and (known in self.links or known == self.peer_id or self.is_banned(known, now)):
            return False
        return not (known and any(other.peer_id == known for other in self.dialling))

    def _refusal(self, hello: Hello, outgoing: bool, now: float) -> str:
        if hello.version < WIRE_VERSION:
            return Refusal.VERSION
        if hello.peer_id == self.peer_id:
            return Refusal.SELF
        if self.is_banned(hello.peer_id, now):
            return Refusal.BANNED
        if self.sated and (hello.holder or hello.sated):
            return Refusal.COMPLETE
        if not self.ready and not hello.ready:
            return Refusal.EMPTY
        if twin := self.links.get(hello.peer_id):
            # When two peers dial each other, both keep the link that the lower id dialled.
            if twin.outgoing == outgoing or outgoing != (self.peer_id < hello.peer_id):
                return Refusal.DUPLICATE
            self.dismiss(twin, Reason("duplicate"), now)
        if self._has_room(hello.zone) or ((hello.needy or self.needy) and self._evict(now)):
            return ""
        return "" if (hello.new or outgoing) and self._swap(hello.zone, now) else Refusal.FULL

    def _swap(self, zone: str, now: float) -> bool:
        """Drop links at random to make room for a newcomer."""
        others = [link for link in self.links.values() if link.near and not link.holder]
        if self.holder or zone != self.zone:
            return False
        self._random.shuffle(others)
        while others and not self._has_room(zone):
            self.dismiss(others.pop(), Reason("made room"), now)
        return self._has_room(zone)

    def _evict(self, now: float) -> bool:
        old = [link for link in self.links.values() if now - link.opened_at > _TENURE_SECONDS]
        if not old or now < self._evict_at:
            return False
        self._evict_at = now + _EVICTION_SECONDS
        self.dismiss(min(old, key=lambda link: link.useful_at), Reason("made room"), now)
        return True
