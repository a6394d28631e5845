"""The version that a follower has in place, and the earlier ones that it keeps. It all blocks."""

import os
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from msgspec import structs

from sncpeer.errors import DiskError, UsageError
from sncpeer.protocol.channel import Version
from sncpeer.storage.read.content import OnBytes
from sncpeer.storage.reuse.compare import differences, digests_of_ends
from sncpeer.storage.state.receipts import Following, Receipts, read_following, write_following
from sncpeer.storage.state.versions import Versions
from sncpeer.storage.write import kept
from sncpeer.storage.write.concurrent_fetch import InTheWay
from sncpeer.storage.write.hub_cache import snapshot_of
from sncpeer.storage.write.output import NotOurs
from sncpeer.storage.write.selection import Selection
from sncpeer.text import listed, printable


class Placed:
    def __init__(self, own: Following, keep: int | None, receipts: Receipts) -> None:
        """`own` has the channel's id and the follower's addresses."""
        self.noted = structs.replace(own, keep=keep or 0)
        self.kept: list[bytes] = []  # digests
        self._keep, self._receipts = keep, receipts

    def recall(self, path: Path, remembered: Version | None) -> bool:
        """Whether the channel has put a version there. `remembered` is the last that was live."""
        if not self._receipts.has_placed(path):
            return False
        before = read_following(path)
        if not before.digest and remembered:  # release 0.2 noted nothing
            before = Following(digest=remembered.digest)
        keep = before.keep if self._keep is None else self._keep
        own = {"id": self.noted.id, "addresses": self.noted.addresses, "keep": keep}
        self.noted = structs.replace(before, **own)
        self.look(path)
        with suppress(DiskError):  # a fetch will say what is wrong, if anything is
            write_following(path, self.noted)
        return True

    def note(self, path: Path, version: Version, selection: Selection) -> None:
        self.noted = structs.replace(self._at(version), ends=digests_of_ends(selection, path))
        self.look(path)
        write_following(path, self.noted)

    def _at(self, version: Version) -> Following:
        return structs.replace(
            self.noted, number=version.number, label=version.label, digest=version.digest
        )

    def look(self, path: Path) -> bool:
        """See which versions are kept. Returns whether anything is at the path itself."""
        self.kept = [each.digest for each in kept.kept_versions(path)]
        return os.path.lexists(path)

    def lose(self) -> None:
        self.noted = structs.replace(self.noted, number=0, label="", digest=b"", ends={})

    def prune(self, path: Path, needed: Container[bytes]) -> None:
        kept.prune(path, self.noted.keep, needed, self.noted.digest)
        self.look(path)

    def recognise(
        self, refusal: NotOurs, versions: Versions, only: tuple[str, ...], progress: OnBytes
    ) -> None:
        """Take the output for ours if its bytes are some version's. Otherwise raise."""
        path, changes = refusal.path, None
        for manifest in versions.manifests(first=self.noted.digest):
            is_noted = manifest.digest == self.noted.digest
            with suppress(UsageError):  # `only` matches nothing in that version
                ends = self.noted.ends if is_noted else {}
                found = differences(Selection(manifest, only), path, ends, progress, is_noted)
                if found == []:
                    self._receipts.confirm(path)
                    if not is_noted:
                        self.lose()
                        self.noted = structs.replace(self.noted, digest=manifest.digest)
                    return
                changes = found if is_noted else changes
        if not changes:
            raise refusal
        raise InTheWay(
            f"{printable(path)} has changed since this channel put it there: {listed(changes)}; "
            "undo that, or replace it with --force"
        )


class PlacedInHubCache(Placed):
    """That cache has a folder for each version, and only its user removes any."""

    def __init__(self, own: Following, versions: Versions) -> None:
        super().__init__(own, 0, Receipts())
        self._versions = versions
        self._folders: dict[bytes, Path] = {}  # by digest

    def note(self, path: Path, version: Version, selection: Selection) -> None:
        self.noted = self._at(version)
        cache = path.parents[2]
        self._folders = {
            each.digest: snapshot_of(cache, each.provenance)
            for each in self._versions.manifests(first=version.digest)
            if each.provenance
        }
        self.look(path)

    def look(self, path: Path) -> bool:
        self.kept = [digest for digest, folder in self._folders.items() if folder.is_dir()]
        return os.path.lexists(path)

    def prune(self, path: Path, needed: Container[bytes]) -> None:
        self.look(path)
