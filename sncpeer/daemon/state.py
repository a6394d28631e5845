"""What the daemon remembers across restarts: a record for each swarm, and its manifest.

Each is a file of its own, replaced in one step, so damage to one costs no other. These functions
block; docs/internals/formats.md gives the format.
"""

import json
import logging
import math
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import msgspec
from msgspec import structs

from sncpeer.node.rollout.delivery import FetchRequest
from sncpeer.node.rollout.seed import access_to_seed
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT
from sncpeer.node.transfer.pull import PullOptions
from sncpeer.node.transfer.source_access import SourceAccess
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId, parse_id
from sncpeer.remote.url import parse_url
from sncpeer.storage import system
from sncpeer.storage.state.home import read_text, write_private
from sncpeer.storage.state.versions import read_manifest, write_manifest
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


class Record(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1, 2] = 2  # version 1 has only the next four
    id: str  # of a swarm or a channel
    path: str  # the content if it is complete; until then, the output as it was given
    complete: bool = False
    force: bool = False
    fetched: bool = False  # it was added by its id
    exact: bool = False
    reuse: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    hook: str | None = None
    published: str = ""  # the id of the swarm that is our version of the channel
    device: int = 0  # with `inode`: of the complete content, to tell when it has been replaced
    inode: int = 0
    changed_at: int = 0  # its ctime, in nanoseconds
    keep: int | None = None
    zero_bytes: int = 0  # see `Source`
    base: str = ""  # the path of an earlier version
    exclude: tuple[str, ...] = ()  # what was left out of the content, and so of its base
    url: str = ""  # which the content is read from. `only` or `exclude` has then picked its files
    code: str | None = None  # of a URL that is seeded
    sha256: str = ""
    hf_cache: bool = False

    def with_flags_of(self, old: Self) -> Self:
        """Flags that are left out when a swarm is added again stay as they were."""
        return structs.replace(
            self,
            hook=self.hook or old.hook,
            keep=old.keep if self.keep is None else self.keep,
            only=self.only if self.only or self.force else old.only,
            force=self.force or old.force,
        )

    def destination(self) -> OutputOptions:
        reuse, exact = tuple(map(Path, self.reuse)), self.exact or self.complete
        path = None if self.hf_cache else Path(self.path)
        return OutputOptions(path, exact, self.force, reuse, () if self.url else self.only)

    def access(self) -> SourceAccess | None:
        if not self.url:
            return None
        if not self.fetched:
            return access_to_seed(parse_url(self.url), self.exclude, self.code)
        return SourceAccess(parse_url(self.url), Path(self.path), DEFAULT_TIMEOUT, self.only)

    def request(self, follow: bool, access: SourceAccess | None) -> FetchRequest:
        return FetchRequest(
            id=parse_id(self.id) if self.id else None,
            destination=self.destination(),
            pulling=PullOptions(access, self.sha256, self.hf_cache),
            linger=math.inf,
            hook=self.hook,
            follow=follow,
            keep=self.keep,
        )

    def identified(self) -> Self:
        with suppress(OSError):
            status = os.stat(self.path)
            facts = {"device": status.st_dev, "inode": status.st_ino}
            return structs.replace(self, changed_at=status.st_ctime_ns, **facts)
        return self


class SavedSwarms:
    def __init__(self, home: Path) -> None:
        self.folder = home / "swarms"
        self._writing = threading.Lock()  # so that a late save cannot undo a `forget`

    def records(self) -> list[Record]:
        """Every record that can be read. The others are reported, and left as they are."""
        with system.explained("create", self.folder):
            self.folder.mkdir(0o700, exist_ok=True)
        records = []
        for path in sorted(self.folder.glob("*.json")):
            try:
                record = msgspec.convert(json.loads(read_text(path, "the record")), Record)
                parse_id(record.id)
                if record.published:
                    SwarmId.parse(record.published)
            except (ValueError, RecursionError, msgspec.ValidationError):
                log.error(
                    "a swarm's record is damaged or from a newer sncpeer; add that swarm again",
                    extra={"path": printable(path)},
                )
            else:
                records.append(record)
        return records

    def save(self, key: str, record: Record) -> None:
        text = json.dumps(structs.asdict(record) | {"version": 2})
        with self._writing:
            write_private(self.folder / f"{key}.json", text + "\n")

    def saved_at(self, key: str) -> int | None:
        """When the record was written, in nanoseconds. Complete content was right at that time."""
        with suppress(OSError):
            return (self.folder / f"{key}.json").stat().st_mtime_ns
        return None

    def manifest(self, key: str, swarm_id: SwarmId) -> Manifest | None:
        return read_manifest(self.folder / f"{key}.manifest", swarm_id)

    def save_manifest(self, key: str, manifest: Manifest) -> None:
        with self._writing:
            write_manifest(self.folder / f"{key}.manifest", manifest)

    def forget(self, key: str) -> None:
        with self._writing, system.explained("change", self.folder):
            for suffix in (".json", ".manifest"):
                (self.folder / f"{key}{suffix}").unlink(missing_ok=True)
        system.sync_folder(self.folder)
