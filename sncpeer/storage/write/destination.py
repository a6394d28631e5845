"""What the user has said about the result of a fetch."""

import os
from dataclasses import dataclass
from pathlib import Path

from sncpeer.errors import UsageError
from sncpeer.storage.read import listing
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.state.receipts import Receipts
from sncpeer.text import printable


@dataclass(frozen=True)
class Keeping:
    """What a follower keeps of the versions that it replaces."""

    count: int = 0  # of versions, once the next is in place
    replaced: bytes = b""  # the digest of the one that is there, if it is to be kept
    partial: bool = False  # a held version is growing beside the output, and must be left there


@dataclass(frozen=True)
class OutputOptions:
    path: Path | None = None
    exact: bool = False  # it is the result's own path, and never a folder to put that in
    force: bool = False
    reuse: tuple[Path, ...] = ()
    only: tuple[str, ...] = ()
    receipts: Receipts | None = None
    keeping: Keeping = Keeping()
    is_comparable: bool = True  # enough digests are known to tell whether a copy differs
    also_ours: tuple[Path, ...] = ()  # folders in which its files may have second names
    zero_bytes: int = 0  # that a peer says need no room, besides whole blocks of zeros

    def place(self) -> str:
        """The path, however it was spelt. It blocks."""
        try:
            return os.path.realpath(self.path or ".")
        except OSError:  # there is no current folder, which the fetch will explain
            return ""

    def check(self) -> None:
        """Refuse what is wrong before any peer is asked. It blocks."""
        if self.exact and self.path is not None and self.path.name in ("", ".."):
            raise UsageError(
                f"--as {printable(self.path)} gives the result no name; end it in one, "
                "or use -o for a folder to put the result in"
            )
        if self.only:
            Patterns("--only", self.only)
        for path in self.reuse:
            listing.check_readable(path, "--reuse")
