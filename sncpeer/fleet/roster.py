"""The latest status of each peer that we have heard of, and the link that it came by.

Nobody says that it is still there. When a link is lost, those behind it find another parent and
speak again. Whoever has not done so after a while is gone.
"""

from collections import Counter

from msgspec import structs

from sncpeer import limits
from sncpeer.fleet.tree import TreeLink
from sncpeer.protocol.fleet_messages import DONE, Status


class Roster:
    def __init__(self) -> None:
        self.statuses: dict[bytes, Status] = {}
        self.sources: dict[bytes, TreeLink | None] = {}  # None for our own
        self.finished: Counter[int] = Counter()  # by version

    def merge(self, status: Status, source: TreeLink | None) -> bool:
        """Whether it is news."""
        if old := self.statuses.get(status.key):
            if status.sequence < old.sequence or (source and self.sources[status.key] is None):
                return False
            # A parent knows better than we do who is gone.
            if status.sequence == old.sequence and old.gone and not (source and source.entry):
                return False
            self.finished[old.version] -= old.state == DONE
        elif len(self.statuses) >= limits.MAX_FLEET and not self._make_room():
            return False
        self.statuses[status.key], self.sources[status.key] = status, source
        self.finished[status.version] += status.state == DONE
        if old and not self.finished[old.version]:
            del self.finished[old.version]
        return status != old

    def is_for_parent(self, key: bytes) -> bool:
        """What came from above stays below, except that a finish is never lost."""
        source = self.sources[key]
        return not (source and source.entry) or self.statuses[key].state == DONE

    def give_up(self, link: TreeLink) -> list[bytes]:
        """Mark as gone whoever was last heard of by that link."""
        keys = [
            key
            for key, source in self.sources.items()
            if source is link and not self.statuses[key].gone
            if not (link.entry and self.statuses[key].state == DONE)
        ]
        for key in keys:
            self.statuses[key] = structs.replace(self.statuses[key], gone=True)
        return keys

    def _make_room(self) -> bool:
        for key, status in self.statuses.items():
            if status.gone:
                self.finished[status.version] -= status.state == DONE
                del self.statuses[key], self.sources[key]
                return True
        return False
