"""The earlier versions that a follower keeps, in NAME.sncversions beside the output.

Their names say what they were when they were put there. They are only ever a source of blocks,
each of which is hashed before it is used. These functions block.
"""

import os
import re
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sncpeer.errors import DiskError
from sncpeer.storage import system
from sncpeer.storage.write.partial import beside, check_own_folder, discard

_NAME = re.compile(r"v1-([0-9]{1,18})-([0-9a-f]{64})")


class KeptVersion(NamedTuple):
    turn: int  # a later one has a higher turn
    digest: bytes
    path: Path


def kept_versions(output: Path) -> list[KeptVersion]:
    """The latest first."""
    folder, found = _folder(output), []
    with suppress(OSError, DiskError):
        check_own_folder(folder)
        for match in filter(None, map(_NAME.fullmatch, os.listdir(folder))):
            found.append(KeptVersion(int(match[1]), bytes.fromhex(match[2]), folder / match[0]))
    return sorted(found, reverse=True)


def next_path(output: Path, digest: bytes) -> Path:
    """Where to keep the version that is being replaced."""
    folder, turn = _folder(output), max((each.turn for each in kept_versions(output)), default=0)
    with system.explained("create", folder):
        folder.mkdir(0o700, exist_ok=True)
        check_own_folder(folder)
    return folder / f"v1-{turn + 1}-{digest.hex()}"


def prune(output: Path, count: int, needed: Container[bytes] = (), placed: bytes = b"") -> None:
    """Keep so many, besides the `needed` ones. What is `placed` at the output is not kept twice."""
    seen = {placed}
    for each in kept_versions(output):
        count -= each.digest not in seen and each.digest not in needed
        if each.digest in seen or (count < 0 and each.digest not in needed):
            discard(each.path)
        seen.add(each.digest)
    with suppress(OSError):
        _folder(output).rmdir()


def _folder(output: Path) -> Path:
    return beside(output, ".sncversions")
