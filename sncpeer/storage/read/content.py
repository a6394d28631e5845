"""A file or a folder on disk, read as one run of bytes.

Files are reached through a descriptor of the root, so a rename of the root disturbs nothing. A
thread has one file open at a time, so their number does not meet the limit on descriptors.
"""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sncpeer import limits
from sncpeer.errors import IntegrityError, SncpeerError
from sncpeer.protocol.layout import Layout, ceil_div
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.storage import system
from sncpeer.text import printable

try:
    from sncpeer.storage.read._files import read_files
except ImportError:
    read_files = None  # type: ignore[assignment]

OnBytes = Callable[[int, int], None]
Rows = NDArray[np.uint8]

# Without O_NONBLOCK, a pipe put in a file's place would hang the open.
READ = os.O_RDONLY | os.O_NONBLOCK

CHUNK_BYTES = limits.MIB  # read at once: few calls, yet still in the cache when it is hashed
_FILES_AT_ONCE = 4096  # bounds the memory for their paths
_MOST_NAMED = 3


class Content:
    has_own_files = True  # they are the tree's, and nobody is writing to them

    def __init__(self, tree: Tree, root: int, path: Path, good_at: int | None = None) -> None:
        self.tree = tree
        self.root = root  # a descriptor, which `close` closes
        self.path = path  # for messages only
        self.good_at = good_at  # when it last matched, in nanoseconds

    def close(self) -> None:
        os.close(self.root)

    def path_of(self, entry: int) -> Path:
        return self.path / os.fsdecode(self.tree.path(entry))

    def open(self, entry: int, flags: int) -> int:
        if entry == 0:
            return os.dup(self.root)
        return os.open(self.tree.path(entry), flags, dir_fd=self.root)

    def reading(self, entry: int) -> AbstractContextManager[int]:
        return system.closing(self.open(entry, READ)) if entry else nullcontext(self.root)

    def read(self, start: int, into: memoryview) -> None:
        """Fill the buffer from an offset in the content, and with zeros past its end."""
        stop = min(start + len(into), self.tree.total_bytes)
        while start < stop:
            entry = self.tree.entry_at(start)
            offset, part = start - self.tree.start(entry), into[: stop - start]
            count = 0 if offset else self._read_whole_files(entry, start, part)
            count = count or self._read_file(entry, offset, part)
            start, into = start + count, into[count:]
        into[:] = bytes(len(into))

    def _read_whole_files(self, first: int, start: int, into: memoryview) -> int:
        if read_files is None or first == 0:
            return 0
        stop = min(self.tree.entry_at(start + len(into)), first + _FILES_AT_ONCE)
        sizes = self.tree.sizes[first:stop].tobytes()
        return read_files(self.root, self.tree.paths(range(first, stop)), sizes, into)

    def _read_file(self, entry: int, offset: int, into: memoryview) -> int:
        expected = self.tree.size(entry)
        into = into[: expected - offset]
        try:
            with self.reading(entry) as file:
                size = os.fstat(file).st_size
                if size != expected or not fill(file, offset, into):
                    how = "truncated" if size < expected else "changed"
                    raise _altered(printable(self.path_of(entry)), how)
        except OSError as error:
            raise read_error(self.path_of(entry), error) from error
        return len(into)

    def blocks(
        self, layout: Layout, wanted: Iterable[int], buffer: memoryview | None = None
    ) -> Iterator[tuple[int, memoryview]]:
        """Each wanted block with its bytes, which are good until the next is taken."""
        size = layout.block_bytes
        buffer = buffer or memoryview(bytearray(max(size, CHUNK_BYTES)))
        for run in _runs(layout, wanted):
            self.read(run.start * size, buffer[: len(run) * size])
            for place, block in enumerate(run):
                yield block, buffer[place * size : (place + 1) * size]

    def holes(self, layout: Layout, blocks: range) -> set[int]:
        """Those of the blocks that lie wholly in holes, and so are zeros that need not be read."""
        tree, size, found = self.tree, layout.block_bytes, set[int]()
        start, stop = blocks.start * size, min(blocks.stop * size, layout.size)
        first = tree.entry_at(start)
        large = np.flatnonzero(tree.sizes[first : tree.entry_at(stop) + 1] >= size) + first
        for entry in large.tolist() if self.has_own_files else ():
            base, length = tree.start(entry), tree.size(entry)
            with suppress(OSError), self.reading(entry) as file:  # a read will say what is wrong
                status = os.fstat(file)
                if status.st_size != length or status.st_blocks * 512 + size > length:
                    continue
                at, end = max(0, start - base), min(length, stop - base)
                for data, after in (*system.extents(file, at, end), (end, end)):
                    found.update(range(ceil_div(base + at, size), (base + data) // size))
                    at = after
        return found

    def read_block(self, manifest: Manifest, block: int, into: Rows) -> None:
        """A block's packets, verified, with the padding zeroed."""
        data = into.data.cast("B")
        self.read(block * manifest.layout.block_bytes, data)
        if not manifest.matches(block, data):
            raise self.mismatch(manifest.layout.span(block))

    def mismatch(self, span: range) -> IntegrityError:
        """The error for a block that differs. Small files share a digest, so their times tell."""
        entries = [piece.entry for piece in self.tree.pieces(span.start, span.stop)]
        if len(entries) > 1:
            entries = list(filter(self.is_touched, entries)) or entries
        names = [printable(self.path_of(entry)) for entry in entries]
        if len(names) <= _MOST_NAMED:
            return _altered(" or ".join(names), "changed")
        return _altered(f"one of {len(names)} files from {names[0]} to {names[-1]}", "changed")

    def is_touched(self, entry: int) -> bool:
        """Whether a file may have changed since the content last matched."""
        with suppress(OSError):
            path = self.tree.path(entry)
            status = os.stat(path, dir_fd=self.root) if entry else os.fstat(self.root)
            return self.good_at is None or status.st_ctime_ns > self.good_at
        return True


def read_error(path: Path, error: OSError) -> SncpeerError:
    """What it means that a file which was there cannot be read."""
    if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR):
        return _altered(printable(path), "removed")
    return system.disk_error("read", path, error)


def _altered(what: str, how: str) -> IntegrityError:
    return IntegrityError(f"{what} was {how} while in use; restore it, or run the command again")


def fill(file: int, offset: int, into: memoryview) -> bool:
    """False if the file ends first."""
    while into:
        count = os.preadv(file, [into], offset)
        if count == 0:
            return False
        offset, into = offset + count, into[count:]
    return True


def _runs(layout: Layout, blocks: Iterable[int]) -> Iterator[range]:
    """Ascending blocks, joined where they are neighbours into runs of one chunk or one block."""
    longest = CHUNK_BYTES // layout.block_bytes
    run = range(0)
    for block in blocks:
        if run and (block != run.stop or len(run) >= longest):
            yield run
            run = range(0)
        run = range(run.start if run else block, block + 1)
    if run:
        yield run
