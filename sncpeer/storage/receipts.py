"""What must be remembered of an output across a crash: that we put it there, and a hook still owed.

Both are noted before the content gets its name. Each fact is an empty file, so none can be half
written. docs/formats.md gives their names. These functions block.
"""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from blake3 import blake3

from sncpeer.errors import DiskError
from sncpeer.protocol.names import Kind
from sncpeer.storage import listing, system
from sncpeer.storage.content import READ
from sncpeer.storage.home import home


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

    def owns(self, output: Path) -> bool:
        """Whether the channel put this there, and nobody has changed it since."""
        if not (self.channel and _facts(output, self._placed) and not output.is_symlink()):
            return False
        return (_folder(output) / (self._placed + _fingerprint(output))).exists()

    def intend(self, output: Path, content: Path, digest: bytes) -> None:
        """The content is about to get the output's name."""
        if self.channel:
            _note(output, self._placed + _fingerprint(content))
        if self.hook:
            _note(output, f"owed-{digest.hex()}", in_place_of="owed-")

    def confirm(self, output: Path) -> None:
        """The output is one of the channel's versions."""
        if self.channel:
            _note(output, self._placed + _fingerprint(output), in_place_of=self._placed)

    def is_owed(self, output: Path, digest: bytes) -> bool:
        return bool(_facts(output, f"owed-{digest.hex()}"))

    def settle(self, output: Path, digest: bytes) -> None:
        """The hook has succeeded."""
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


def _fingerprint(path: Path) -> str:
    """Of names, sizes, links and files' times. What cannot be listed has one of its own."""
    try:
        with system.closing(os.open(path, READ)) as root:
            tree = listing.walk(root, Path("content"), lambda: None, archive=True).tree
    except (OSError, ValueError, DiskError):
        return os.urandom(16).hex()
    assert tree.archive is not None
    times = tree.archive.times[np.frombuffer(tree.kinds, np.uint8) != Kind.FOLDER]
    columns = tree.parents.tobytes(), tree.sizes.tobytes(), times.tobytes()
    return blake3(b"".join([tree.names, *columns, tree.archive.columns.targets])).hexdigest(16)
