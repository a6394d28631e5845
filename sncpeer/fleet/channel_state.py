"""A channel's history as one peer knows it, and what a publisher does on hearing of another.

Numbers order histories, but a publisher cannot know that its own is the highest: its state folder
may be new, and some earlier publisher's clock may have been ahead. So each history travels with its
age, which peers measure without any wall clock. A publisher that hears of one that is older than
its own signs again, on top of that one. It gives way only to a younger one.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from sncpeer import limits
from sncpeer.protocol.channel import Announcement, History, Version
from sncpeer.protocol.fleet_messages import Announce
from sncpeer.protocol.publisher import Publisher


class Publication:
    """One version that is being added, and the history that it is added to."""

    def __init__(
        self, publisher: Publisher, base: History, version: Version, hold: bool, began: float
    ) -> None:
        self.publisher, self.base, self.began = publisher, base, began
        self._version, self._hold = version, hold
        self._numbers: set[int] = set()  # that the version has had
        self.history = History()
        self._sign()

    def take_in(self, other: History) -> bool:
        """Put an earlier history beneath ours. Returns whether that has changed ours."""
        base, numbers = self.base, {each.number for each in other.versions}
        is_full = len(base.versions) >= limits.MAX_VERSIONS
        adds = not (is_full or numbers.issubset(each.number for each in base.versions))
        if numbers & self._numbers or not (other.rank > base.rank or adds):
            return False
        lower, higher = sorted([base, other], key=lambda each: each.rank)
        both = {each.number: each for each in (*lower.versions, *higher.versions)}
        self.base = replace(higher, versions=tuple(both.values()))
        self._sign()
        return True

    def _sign(self) -> None:
        self.history = self.publisher.add(self.base, self._version, self._hold, self.history.number)
        self._numbers.add(self.history.versions[0].number)


class ChannelState:
    def __init__(self, public_key: bytes | None, uptime: Callable[[], float]) -> None:
        """`uptime` goes on while the process is stopped. Without a key, there is no channel."""
        self.history = History()
        self.is_echoed = False  # a neighbour has shown that it has this history too
        self.publication: Publication | None = None  # until a later history takes its place
        self._public_key, self._uptime = public_key, uptime
        self._signed_at = -math.inf

    def publish(self, publication: Publication) -> None:
        publication.take_in(self.history)
        self.adopt(publication.history)
        if self.history == publication.history:
            self.publication, self._signed_at = publication, publication.began

    def adopt(self, history: History, signed_at: float = -math.inf) -> None:
        if history.rank > self.history.rank:
            self.history, self._signed_at = history, signed_at
            self.is_echoed, self.publication = False, None

    def message(self) -> Announce:
        history = self.history
        return Announce(history.announcement, history.encoded, self._uptime() - self._signed_at)

    def is_ours(self, message: Announce) -> bool:
        """Whether its sender knows all that it could learn from us."""
        ours = self.history
        is_same = message.history == ours.encoded or message.age is None
        return is_same and message.announcement == ours.announcement

    def hear(self, message: Announce, is_news: bool) -> None:
        """`is_news`: it came over a link that had been open. Raises ProtocolError."""
        if self.is_ours(message):
            self.is_echoed |= message.age is not None or not self.history.held
        elif self._public_key and (message.history or message.announcement):
            publication = self.publication
            if message.history:
                history = History.open(message.history, self._public_key)
            else:
                announcement = Announcement.open(message.announcement, self._public_key)
                history = (publication.base if publication else self.history).after(announcement)
            age = (0 if is_news else math.inf) if message.age is None else message.age
            signed_at = self._uptime() - age
            if publication and signed_at < publication.began and publication.take_in(history):
                self.publish(publication)
            else:
                self.adopt(history, signed_at)
