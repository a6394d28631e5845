"""The digests of blocks that were read from a URL, which are in no manifest.

With them a fetch can resume, and recognise its result. A digest that is wrong or missing only costs
its block. These functions block.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sncpeer import limits
from sncpeer.errors import DiskError
from sncpeer.protocol.manifest import DIGEST_BYTES, Manifest
from sncpeer.storage import system
from sncpeer.storage.state.home import home

_MOST_KEPT = 2 * limits.MAX_SWARMS  # of the files that were used last


def load_digests(manifest: Manifest) -> Manifest:
    """Fill in what is remembered, if the manifest is of that kind."""
    if isinstance(manifest.block_digests, bytearray):
        with suppress(OSError, DiskError), open(_path(manifest), "rb") as file:
            file.readinto(manifest.block_digests)
            os.utime(file.fileno())
    return manifest


def save_digests(manifest: Manifest, blocks: Iterable[int]) -> None:
    """If they cannot be saved, the fetch still works."""
    with suppress(OSError, DiskError):
        if not (path := _path(manifest)).exists():
            path.parent.mkdir(0o700, exist_ok=True)
            for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[: 1 - _MOST_KEPT]:
                old.unlink()
        with system.closing(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)) as file:
            for at in (block * DIGEST_BYTES for block in blocks):
                os.pwrite(file, manifest.block_digests[at : at + DIGEST_BYTES], at)


def _path(manifest: Manifest) -> Path:
    return home() / "digests" / f"v1-{manifest.digest.hex()}"
