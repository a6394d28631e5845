"""The file that is sent, and the check of its copies."""

import filecmp
import os
import time
from pathlib import Path

from swarmbench.cases import MIB

NAME = "content.bin"


def make(folder: Path, mib: int) -> Path:
    """Write random bytes, synced so that their write-back does not fall inside a run."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / NAME
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(os.urandom(MIB))
        file.flush()
        os.fsync(file.fileno())
    return path


def same(source: Path, copy: Path) -> bool:
    filecmp.clear_cache()
    return copy.is_file() and filecmp.cmp(source, copy, shallow=False)


def write_and_sync_seconds(folder: Path, mib: int) -> float:
    """What the disk alone needs for that much: a plain write from memory, then one fsync."""
    block, path = os.urandom(MIB), folder / "disk.bin"
    start = time.monotonic()
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())
    seconds = time.monotonic() - start
    path.unlink()
    return seconds
