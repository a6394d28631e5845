"""What the daemon remembers across restarts: a record for each swarm, and its manifest.

Each is a file of its own, replaced in one step, so damage to one costs no other. These functions
block; docs/formats.md gives the format.
"""

import json
import logging
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

from blake3 import blake3
from pydantic import BaseModel, ConfigDict

from sncpeer.protocol.keys import discovery_key
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage import system
from sncpeer.storage.home import read_text, write_private
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    id: str
    path: str  # the content if it is complete; until then, the output as it was given
    complete: bool = False
    force: bool = False


def key_of(swarm_id: SwarmId) -> str:
    """A swarm's short name, for tables, metrics and file names. It does not reveal the secret."""
    return discovery_key(swarm_id.secret).hex()[:16]


class State:
    def __init__(self, home: Path) -> None:
        self._folder = home / "swarms"
        self._writing = threading.Lock()  # so that a late save cannot undo a `forget`

    def records(self) -> list[Record]:
        """Every record that can be read. The others are reported, and left as they are."""
        with system.explained("create", self._folder):
            self._folder.mkdir(0o700, exist_ok=True)
        records = []
        for path in sorted(self._folder.glob("*.json")):
            try:
                record = Record.model_validate(json.loads(read_text(path, "the record")))
                SwarmId.parse(record.id)
            except (ValueError, RecursionError):
                log.error(
                    "a swarm's record is damaged or from a newer sncpeer; add that swarm again",
                    extra={"path": printable(path)},
                )
            else:
                records.append(record)
        return records

    def save(self, key: str, record: Record) -> None:
        with self._writing:
            write_private(self._folder / f"{key}.json", json.dumps(record.model_dump()) + "\n")

    def saved_at(self, key: str) -> int | None:
        """When the record was written, in nanoseconds. Complete content was right at that time."""
        with suppress(OSError):
            return (self._folder / f"{key}.json").stat().st_mtime_ns
        return None

    def manifest(self, swarm_id: SwarmId) -> Manifest | None:
        """The stored manifest, unless it is missing or damaged."""
        try:
            with open(self._folder / f"{key_of(swarm_id)}.manifest", "rb") as file:
                data = file.read(swarm_id.manifest_bytes)
        except OSError:
            return None
        return Manifest.decode(data) if blake3(data).digest() == swarm_id.digest else None

    def save_manifest(self, key: str, manifest: Manifest) -> None:
        # No need for one step: a torn manifest fails its digest, and is fetched again.
        path = self._folder / f"{key}.manifest"
        with self._writing, system.explained("write", path), open(path, "wb") as file:
            file.write(manifest.encoded)
            file.flush()
            system.sync_file(file.fileno(), path)

    def forget(self, key: str) -> None:
        with self._writing, system.explained("change", self._folder):
            for suffix in (".json", ".manifest"):
                (self._folder / f"{key}{suffix}").unlink(missing_ok=True)
        system.sync_folder(self._folder)
