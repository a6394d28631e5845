"""Putting a repository's files where `huggingface_hub` looks for them.

That cache has each file once, in `blobs/` under its digest, and a folder of links to those for each
commit. The download goes to a folder of ours beside them, and its files then become blobs. Nothing
is removed, and a branch is moved last of all. These functions block.
"""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from sncpeer.errors import UsageError
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.protocol.provenance import FileCheck, Provenance
from sncpeer.storage import system


def snapshot_of(cache: Path, provenance: Provenance) -> Path:
    return cache / provenance.repository / "snapshots" / provenance.version


class HubCache:
    def __init__(self, cache: Path, manifest: Manifest) -> None:
        provenance, tree = manifest.provenance, manifest.tree
        files = list(filter(tree.is_file, range(len(tree))))
        if not (provenance and provenance.repository and all(provenance.checks[e] for e in files)):
            raise UsageError("this is not from the Hugging Face hub; leave out --hf-cache")
        self._provenance, self._folder = provenance, cache / provenance.repository
        self.blobs = self._folder / "blobs"
        self.staging = self._folder / ".sncpeer" / "content"
        self.snapshot = snapshot_of(cache, provenance)
        digests = {tree.path(e): FileCheck.parse(provenance.checks[e]).digest for e in files}
        self._blob_of = {path: self.blobs / digest for path, digest in digests.items()}

    def prepare(self) -> None:
        """Lay out the blobs that are there as an older copy, from which they will be taken."""
        with system.explained("create", self.blobs):
            self.blobs.mkdir(parents=True, exist_ok=True)
        for path, blob in self._blob_of.items():
            with suppress(OSError):  # it is fetched again
                if blob.is_file():
                    _replace(self.staging / os.fsdecode(path), lambda new: os.link(blob, new))  # noqa: B023

    def install(self, tree: Tree) -> Path:
        """`tree` is what has been delivered."""
        with system.explained("write", self._folder):
            self.snapshot.mkdir(parents=True, exist_ok=True)
            for path, blob in self._delivered(tree):
                staged = self.staging / path
                if not staged.is_symlink():
                    _make_blob(staged, blob)
                # Ours are links too, so that we can go on serving and yet hold no space.
                for link in (self.snapshot / path, staged):
                    target = os.path.relpath(blob, link.parent)
                    _replace(link, lambda new: os.symlink(target, new))  # noqa: B023
            system.sync_folder(self.blobs)
            system.sync_folder(self.snapshot)
            if branch := self._provenance.branch:
                commit = self._provenance.version
                _replace(self._folder / "refs" / branch, lambda new: new.write_text(commit))
        return self.snapshot

    def _delivered(self, tree: Tree) -> Iterator[tuple[str, Path]]:
        for entry in filter(tree.is_file, range(len(tree))):
            yield os.fsdecode(tree.path(entry)), self._blob_of[tree.path(entry)]


def _make_blob(file: Path, blob: Path) -> None:
    try:
        _replace(blob, lambda new: os.link(file, new))
    except OSError:  # the file system has no hard links
        os.replace(file, blob)


def _replace(path: Path, make: Callable[[Path], object]) -> None:
    """In one step, as another program may be reading it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    new = path.with_name(f".sncpeer-{secrets.token_hex(8)}")
    try:
        make(new)
        os.replace(new, path)
    finally:
        new.unlink(missing_ok=True)
