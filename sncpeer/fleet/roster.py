"""The latest status of each peer that we have heard of, and the link that it came by.

Nobody says that it is still there. When a link is lost, those behind it find another parent and
speak again. Whoever has not done so after a while is gone.
"""

from collections import Counter

from msgspec import structs

from sncpeer import limits
from sncpeer.fleet.tree import TreeLink
from sncpeer.protocol.fleet_messages import Status

MEMORY = TreeLink(b"", (), 0.0)  # the source of statuses that did not come by any link


class Roster:
    def __init__(self) -> None:
        self.statuses: dict[bytes, Status] = {}
        self.sources: dict[bytes, TreeLink | None] = {}  # None for our own
        self.counts: Counter[tuple[int, str]] = Counter()  # by version and state
        self.changes = 0  # grows with every change that is worth remembering

    def merge(self, status: Status, source: TreeLink | None) -> bool:
        """Whether it is news."""
        if old := self.statuses.get(status.key):
            if status.sequence < old.sequence or (source and self.sources[status.key] is None):
                return False
            if status.sequence == old.sequence and not self._outranks(status, source, old):
                return False
            self._count_out(old)
        elif len(self.statuses) >= limits.MAX_FLEET and not self._make_room():
            return False
        self.statuses[status.key], self.sources[status.key] = status, source
        self.counts[status.version, status.state] += not status.forgotten
        self.changes += not old or _lasting(old) != _lasting(status)
        return status != old

    def _outranks(self, status: Status, source: TreeLink | None, old: Status) -> bool:
        """Of two words under one sequence, which differ only in whether that peer is gone."""
        if status.remembered or old.remembered:
            return not status.remembered
        if source and source.entry:
            # A parent may only be repeating what we have told it of a peer below us.
            return status.gone or self.is_from_above(status.key)
        return not old.gone

    def is_from_above(self, key: bytes) -> bool:
        source = self.sources[key]
        return bool(source and source.entry)

    def give_up(self, link: TreeLink) -> list[bytes]:
        """Mark as gone whoever was last heard of by that link."""
        keys = [
            key
            for key, source in self.sources.items()
            if source is link and not self.statuses[key].gone
        ]
        for key in keys:
            self.statuses[key] = structs.replace(self.statuses[key], gone=True)
        return keys

    def _make_room(self) -> bool:
        for key, status in self.statuses.items():
            if status.gone:
                self._count_out(status)
                del self.statuses[key], self.sources[key]
                return True
        return False

    def _count_out(self, status: Status) -> None:
        self.counts[status.version, status.state] -= not status.forgotten
        if not self.counts[status.version, status.state]:
            del self.counts[status.version, status.state]


def as_remembered(status: Status) -> Status:
    return structs.replace(status, gone=True, remembered=True)


def _lasting(status: Status) -> object:
    return status.version, status.state, status.placed, status.has, status.hook, status.forgotten
