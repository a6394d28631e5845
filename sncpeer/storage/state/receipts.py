"""What must be remembered of an output across a crash: that we put it there, and a hook still owed.

Both are noted before the content is in place. Each fact is a file's name, so none can be half
written. What a follower notes afterwards is a convenience, and is checked before it is relied on.
docs/internals/formats.md gives their names. These functions block.
"""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from blake3 import blake3

from sncpeer.errors import DiskError
from sncpeer.protocol.fields import Addresses, Name, Number
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind, Tree
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.state.home import home, write_private
from sncpeer.storage.state.versions import read_manifest, write_manifest


class Following(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a follower notes of its output."""

    id: str = ""  # of the channel
    addresses: Addresses = ()  # the follower's own
    keep: int = 0
    number: Number = 0  # of the version that is in place
    label: Name = ""
    digest: bytes = b""
    ends: dict[int, bytes] = {}  # see reuse/compare.py


def read_following(output: Path) -> Following:
    with suppress(OSError, DiskError, msgspec.DecodeError):
        data = (_folder(output) / "following.json").read_bytes()
        return msgspec.json.decode(data, type=Following)
    return Following()


def write_following(output: Path, following: Following) -> None:
    with system.explained("write", _folder(output)):
        _folder(output).mkdir(0o700, parents=True, exist_ok=True)
    write_private(_folder(output) / "following.json", msgspec.json.encode(following).decode())


@dataclass(frozen=True)
class Receipts:
    channel: str = ""  # the key of the channel that may replace its own earlier versions
    hook: bool = False

    def prepare(self) -> None:
        """Find out now, and not once all has been fetched, if nothing can be noted."""
        folder = home() / "outputs"
        with system.explained("create", folder):
            folder.mkdir(0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()

    def has_placed(self, output: Path) -> bool:
        return bool(self.channel and _facts(output, self._placed))

    def owns(self, output: Path) -> bool:
        """Whether the channel put this there, and nobody has changed it since."""
        if not self.has_placed(output) or output.is_symlink():
            return False
        return (_folder(output) / (self._placed + listing.fingerprint(output))).exists()

    def intend(self, output: Path, content: Path, manifest: Manifest) -> None:
        """The content is about to be put in place at the output's path."""
        if self.channel:
            _note(output, self._placed + listing.fingerprint(content))
        if self.hook:
            name = f"owed-{manifest.digest.hex()}"
            _note(output, name, in_place_of="owed-")
            write_manifest(_folder(output) / name, manifest)

    def adopt(self, output: Path, tree: Tree) -> None:
        """The output has passed for a copy, in which the user's own links may have had a part."""
        walked = listing.as_it_is(output) if self.channel else None
        if walked and not walked.skipped:
            shapes = {(len(each), each.kinds.count(Kind.LINK)) for each in (tree, walked.tree)}
            if len(shapes) == 1:
                self.confirm(output)

    def owed_manifest(self, swarm_id: SwarmId) -> Manifest | None:
        """So that a hook can be made up for when the seeder has gone."""
        paths = (home() / "outputs").glob(f"*/owed-{swarm_id.digest.hex()}")
        return next(filter(None, (read_manifest(path, swarm_id) for path in paths)), None)

    def confirm(self, output: Path) -> None:
        """The output is one of the channel's versions."""
        if self.channel:
            _note(output, self._placed + listing.fingerprint(output), in_place_of=self._placed)

    def is_owed(self, output: Path, digest: bytes) -> bool:
        return bool(_facts(output, f"owed-{digest.hex()}"))

    def hook_succeeded(self, output: Path, digest: bytes) -> None:
        with suppress(OSError):
            (_folder(output) / f"owed-{digest.hex()}").unlink()
            system.sync_folder(_folder(output))
            _folder(output).rmdir()

    @property
    def _placed(self) -> str:
        return f"placed-{self.channel}-"


def _folder(output: Path) -> Path:
    real = os.path.join(os.path.realpath(output.parent), output.name)
    return home() / "outputs" / f"v1-{blake3(os.fsencode(real)).hexdigest(16)}"


def _facts(output: Path, start: str) -> list[Path]:
    return list(_folder(output).glob(start + "*"))


def _note(output: Path, name: str, in_place_of: str = "") -> None:
    folder = _folder(output)
    with system.explained("write", folder):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (folder / name).touch(0o600)
        for each in (folder, folder.parent, folder.parent.parent):
            system.sync_folder(each)
        for old in _facts(output, in_place_of) if in_place_of else ():
            if old.name != name:
                old.unlink(missing_ok=True)
