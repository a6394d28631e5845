"""The address book: peers that we might dial, and when each is next worth a try.

A contact that fails is tried less often but is never written off, so a swarm heals after a
partition of any length. Only a full book forgets.
"""

import math
from collections.abc import Container
from dataclasses import dataclass
from enum import IntEnum
from random import Random

from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import Contact

_FIRST_RETRY = 0.1
_SLOWEST_RETRY = 10.0
_SLOWEST_EAGER_RETRY = 1.0  # a fetcher that waits for its origin should start with it
_FRESH_SECONDS = 60.0  # for which we pass on a contact that we met


class FoundBy(IntEnum):
    GOSSIP = 0
    DISCOVERY = 1
    GIVEN = 2  # by the id or by the user


@dataclass(eq=False, slots=True)
class KnownPeer:
    addresses: tuple[Address, ...]
    source: FoundBy
    peer_id: bytes | None = None
    failures: int = 0
    retry_at: float = -math.inf
    met_at: float = -math.inf
    heard_at: float = -math.inf  # when it was last said to be alive
    zone: str = ""
    lost: bool = False  # its link fell silent before it had finished
    declined: bool = False  # it had no slot for us, or no use

    def failed(self, now: float, random: Random, eager: bool) -> None:
        eager = eager and self.source is not FoundBy.GOSSIP and not self.declined
        delay = _FIRST_RETRY * 2 ** min(self.failures, 10) * random.uniform(1, 2)
        self.retry_at = now + min(delay, _SLOWEST_EAGER_RETRY if eager else _SLOWEST_RETRY)
        self.failures += 1


class AddressBook:
    def __init__(self, random: Random) -> None:
        self._random = random
        self.entries: dict[tuple[Address, ...], KnownPeer] = {}
        self.given: list[KnownPeer] = []
        self.meetings = 0  # grows whenever there is news to pass on

    def learn(
        self, addresses: tuple[Address, ...], source: FoundBy, peer_id: bytes | None = None
    ) -> KnownPeer:
        entry = self.entries.get(addresses)
        if entry is None:
            if len(self.entries) >= limits.MAX_CONTACTS:
                self._forget_one()
            entry = self.entries[addresses] = KnownPeer(addresses, source)
        if source is FoundBy.GIVEN and entry not in self.given:
            self.given.append(entry)
        entry.source = max(entry.source, source)
        entry.peer_id = entry.peer_id or peer_id
        return entry

    def met(self, addresses: tuple[Address, ...], peer_id: bytes, zone: str, now: float) -> None:
        entry = self.learn(addresses, FoundBy.GOSSIP)
        if entry.peer_id != peer_id:  # it has restarted
            entry.peer_id, entry.failures, entry.retry_at = peer_id, 0, -math.inf
        self.meetings += now - entry.met_at > _FRESH_SECONDS
        entry.met_at = entry.heard_at = now
        entry.zone, entry.lost = zone, False

    def count(self, zone: str, now: float) -> int:
        """How many peers of a zone are alive, as far as we know."""
        entries = self.entries.values()
        return len(
            {e.peer_id for e in entries if e.zone == zone and now - e.heard_at < _FRESH_SECONDS}
        )

    def sample(self, linked: Container[bytes], now: float) -> tuple[Contact, ...]:
        """Some peers that we know at first hand to be alive."""
        alive = [
            (entry.peer_id, entry.addresses, entry.zone)
            for entry in self.entries.values()
            if entry.peer_id
            and entry.met_at > -math.inf
            and (entry.peer_id in linked or now - entry.met_at < _FRESH_SECONDS)
        ]
        chosen = self._random.sample(alive, min(len(alive), limits.MAX_CONTACTS_SENT))
        return tuple(
            Contact(peer_id=peer_id, addresses=addresses, zone=zone)
            for peer_id, addresses, zone in chosen
        )

    def _forget_one(self) -> None:
        some = self._random.sample(list(self.entries.values()), 8)
        worst = min(some, key=lambda entry: (entry.source is FoundBy.GIVEN, -entry.failures))
        del self.entries[worst.addresses]
        if worst in self.given:
            self.given.remove(worst)
