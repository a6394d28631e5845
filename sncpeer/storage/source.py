"""The seeder's side: hash a file or folder once, then hand out only what still matches."""

import os
from dataclasses import dataclass
from pathlib import Path

from sncpeer.coding.code import Code
from sncpeer.errors import UsageError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest, block_digest, check_limits
from sncpeer.storage import listing, system
from sncpeer.storage.content import READ, Content, Progress, Segment, read_error
from sncpeer.text import printable


@dataclass(frozen=True)
class Source:
    path: Path
    manifest: Manifest
    skipped: list[listing.Skipped]

    def read_segment(self, index: int, into: Segment | None = None) -> Segment:
        """A segment's k packets, verified, with the padding zeroed."""
        try:
            # Opened by name each time: a descriptor would hide that the source is gone.
            root = os.open(self.path, READ)
        except OSError as error:
            raise read_error(self.path, error) from error
        with system.closing(root):
            content = Content(self.manifest.tree, root, self.path)
            blocks = self.manifest.layout.blocks_of(index)
            return content.read_segment(self.manifest, index, blocks, into)


def scan(path: Path, code: Code, progress: Progress) -> Source:
    """List and hash the content. Progress is in bytes, and (0, 0) while the total is unknown."""
    with system.explained("read", path):
        path = _named(path)
        root = os.open(path, READ)
    with system.closing(root):
        try:
            tree, skipped = listing.walk(root, path, lambda: progress(0, 0))
            layout = Layout.for_content(tree.total_bytes, code)
            check_limits(tree, layout)
        except ValueError as error:
            raise UsageError(f"cannot seed {printable(path)}: {error}; seed it in parts") from error
        digests = bytearray()
        progress(0, layout.size)
        for block, data in Content(tree, root, path).blocks(layout, range(layout.blocks)):
            span = layout.span(block)
            digests += block_digest(data[: len(span)])
            progress(span.stop, layout.size)
    return Source(path, Manifest.build(tree, layout, bytes(digests)), skipped)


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
