"""The file that is sent, and the check of its copies."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from swarmbench.cases import MIB

NAME = "content.bin"


def provide(sources: Path, size: int) -> Path:
    """Random bytes, in the page cache. They are written once, and synced so that their
    write-back does not fall inside a run."""
    path = sources / str(size) / NAME
    if path.exists():
        with path.open("rb", buffering=0) as cached:
            block = bytearray(MIB)
            while cached.readinto(block):
                pass
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, generator = path.with_suffix(".partial"), np.random.SFC64(size)
    with partial.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(generator.random_raw(MIB // 8).view(np.uint8)[: size - offset].data)
        file.flush()
        os.fsync(file.fileno())
    return partial.replace(path)


def same(source: Path, copies: Sequence[Path]) -> list[bool]:
    """Whether each copy equals the source, byte for byte."""
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda copy: _same(source, copy), copies))


def _same(source: Path, copy: Path) -> bool:
    if not copy.is_file() or copy.stat().st_size != source.stat().st_size:
        return False
    ours, theirs = bytearray(MIB), bytearray(MIB)
    with source.open("rb") as one, copy.open("rb") as other:
        while one.readinto(ours):
            other.readinto(theirs)
            if ours != theirs:
                return False
    return True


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
