"""The seeder's side: hash a file or folder once, then hand out only what still matches."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sncpeer.coding.code import Code
from sncpeer.errors import SncpeerError, UsageError
from sncpeer.protocol import bits
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import DIGEST_BYTES, Manifest, check_limits
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, OnBytes, Rows, read_error
from sncpeer.storage.read.hashing import hash_blocks, verify
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.reuse.base import Base
from sncpeer.text import printable

_TIME_GRAIN = 20_000_000  # nanoseconds by which the times of files may lag the clock


@dataclass
class Source:
    path: Path
    manifest: Manifest
    skipped: Sequence[listing.Skipped] = ()
    good_at: int | None = None  # when the content last matched the manifest, in nanoseconds
    warnings: Sequence[str] = ()
    zero_bytes: int = 0  # in pages of zeros, within the blocks that have other bytes too
    base: Base | None = None

    def __post_init__(self) -> None:
        self.held = bytearray(b"\1" * self.manifest.layout.blocks)
        self._blocks_to_check = range(min(1, self.manifest.layout.blocks))

    def read_block(self, block: int, into: Rows) -> None:
        try:
            with self._content() as content:
                content.read_block(self.manifest, block, into)
        except SncpeerError:
            self._blocks_to_check = range(block, block + 1)
            raise

    @property
    def old(self) -> OldPackets:
        return OldPackets(based=bits.span(0, len(self.held)) if self.base else 0)

    def read_old(self, block: int, into: Rows) -> bool:
        if self.base and not self.base.is_laid(block):  # its fetcher had the index from another
            self.read_block(block, rows := np.empty_like(into))
            return bool(self.base.lay(block, rows, into))
        return bool(self.base and self.base.read(block, into))

    def check(self) -> None:
        """Raise unless the content seems to be there: what last failed, or else its beginning."""
        with self._content() as content:
            verify(content, self.manifest, self._blocks_to_check, lambda *_: None)

    def check_all_files(self) -> None:
        """Raise unless each file has its size, and is unchanged at its beginning."""
        with self._content() as content:
            files = [piece.entry for piece in content.tree.pieces(0, content.tree.total_bytes)]
            blocks = {self.manifest.blocks_of_file(entry)[0] for entry in files}
            verify(content, self.manifest, sorted(blocks), lambda *_: None)

    def verify(self, progress: OnBytes, touched_only: bool) -> None:
        """Raise unless the content is there: all of it, or what was touched since it last was."""
        layout, began = self.manifest.layout, time.time_ns() - _TIME_GRAIN

        def take(block: int, digest: bytes) -> None:
            if not self.manifest.has_digest(block, digest):
                self._blocks_to_check = range(block, block + 1)
                raise content.mismatch(layout.span(block))

        with self._content() as content:
            blocks: set[int] = set()
            for entry, _, _ in content.tree.pieces(0, layout.size):
                progress(0, 0)
                if not touched_only or content.is_touched(entry):
                    own = self.manifest.blocks_of_file(entry)
                    # A file that is missing or has another size shows at its first byte.
                    self._blocks_to_check = own[:1]
                    content.read(content.tree.start(entry), memoryview(bytearray(1)))
                    blocks.update(own)
            hash_blocks(content, layout, sorted(blocks), take, progress)
        self.good_at = began

    @contextmanager
    def _content(self) -> Iterator[Content]:
        try:
            # Opened by name each time: a descriptor would hide that the source is gone.
            root = os.open(self.path, READ)
        except OSError as error:
            raise read_error(self.path, error) from error
        with system.explained("read", self.path), system.closing(root):
            yield Content(self.manifest.tree, root, self.path, self.good_at)


def scan(
    path: Path, code: Code, progress: OnBytes, archive: bool = False, exclude: Sequence[str] = ()
) -> Source:
    """List and hash the content. Progress is in bytes, and (0, 0) while the total is unknown."""
    excluded = Patterns("--exclude", exclude) if exclude else None
    with system.explained("read", path):
        path = _named(path)
        root = os.open(path, READ)
    with system.closing(root):
        try:
            tree, skipped, newest, warnings = listing.walk(
                root, path, lambda: progress(0, 0), archive, excluded
            )
            layout = Layout.for_content(tree.total_bytes, code)
            check_limits(tree, layout)
        except ValueError as error:
            raise UsageError(f"cannot seed {printable(path)}: {error}; seed it in parts") from error
        if excluded:
            excluded.check_used(printable(path), "look at its names with `ls`")
        digests = bytearray(layout.blocks * DIGEST_BYTES)

        def take(block: int, digest: bytes) -> None:
            digests[block * DIGEST_BYTES : (block + 1) * DIGEST_BYTES] = digest

        warnings.note_links(tree, path)
        content = Content(tree, root, path)
        zero_bytes = hash_blocks(content, layout, range(layout.blocks), take, progress)
    lines = warnings.lines()
    if not tree.total_bytes and len(tree) in (1, len(tree.folders())):
        lines.append(f"{printable(path)} is empty; if it is on a disk, check that it is mounted")
    manifest = Manifest.build(tree, layout, bytes(digests))
    return Source(path, manifest, skipped, newest, lines, zero_bytes)


def _named(path: Path) -> Path:
    """The path made absolute, ending in the name that fetchers will get. A link keeps its own."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{printable(path)} does not exist; check the path") from None
    if not listing.is_content(status):
        raise UsageError(f"{printable(path)} is a pipe, socket or device; save it to a file first")
    path = path.resolve() if path.name == ".." else path.absolute()
    if not path.name:
        raise UsageError("the root folder has no name to give; seed a folder inside it")
    return path
