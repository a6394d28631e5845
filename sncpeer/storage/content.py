"""A file or a folder on disk, read and written as one run of bytes.

Files are reached through a descriptor of the root, so a rename of the root disturbs nothing. One
file is open at a time, so their number does not meet the limit on descriptors.
"""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sncpeer import limits
from sncpeer.errors import IntegrityError, SncpeerError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.storage import system
from sncpeer.text import printable

Progress = Callable[[int, int], None]
Segment = NDArray[np.uint8]

# Without O_NONBLOCK, a pipe put in a file's place would hang the open.
READ = os.O_RDONLY | os.O_NONBLOCK

_CHUNK_BYTES = limits.MIB  # read at once: few calls, yet still in the cache when it is hashed
_DIRECT_BYTES = limits.MIB  # smaller writes would spend their time waiting for the disk
_WRITE_BACK_BYTES = 128 * limits.KIB  # smaller writes are cheaper left for the kernel to merge
# A big file keeps only its newest bytes in the page cache, until they are on disk. It then pushes
# nothing else out, and reusing pages is far cheaper than taking fresh ones in a VM.
_CACHED_BYTES = 4 * limits.MIB
_DROPPED_BYTES = 2 * limits.MAX_SEGMENT_BYTES  # looked at each time, as dirty pages stay
_FILES_SYNCED_SINGLY = 64  # past this, one sync of the file system beats a flush for each file


@dataclass(frozen=True)
class Content:
    tree: Tree
    root: int  # a descriptor, which stays the caller's
    path: Path  # for messages only

    def path_of(self, entry: int) -> Path:
        return self.path / os.fsdecode(self.tree.path(entry))

    def open(self, entry: int, flags: int) -> int:
        if entry == 0:
            return os.dup(self.root)
        return os.open(self.tree.path(entry), flags, dir_fd=self.root)

    def read(self, start: int, into: memoryview) -> None:
        """Fill the buffer from an offset in the content, and with zeros past its end."""
        stop = min(start + len(into), self.tree.total_bytes)
        for entry, offset, length in self.tree.pieces(start, stop):
            try:
                with system.closing(self.open(entry, READ)) as file:
                    size = os.fstat(file).st_size
                    if size != self.tree.size(entry) or not _fill(file, offset, into[:length]):
                        how = "truncated" if size < self.tree.size(entry) else "changed"
                        raise _altered(printable(self.path_of(entry)), how)
            except OSError as error:
                raise read_error(self.path_of(entry), error) from error
            into = into[length:]
        into[:] = bytes(len(into))

    def write(self, start: int, data: memoryview) -> None:
        """Write at an offset in the content. Whatever lies past its end is padding."""
        stop = min(start + len(data), self.tree.total_bytes)
        for entry, offset, length in self.tree.pieces(start, stop):
            try:
                with system.closing(self.open(entry, os.O_WRONLY | os.O_NOFOLLOW)) as file:
                    done = 0
                    if length >= _DIRECT_BYTES:
                        done = system.write_past_cache(file, data[:length], offset)
                    cached = length - done
                    while done < length:
                        done += os.pwrite(file, data[done:length], offset + done)
                    if cached >= _WRITE_BACK_BYTES:
                        system.start_write_back(file, offset, length)
                        behind = offset - _CACHED_BYTES
                        system.drop_from_cache(file, max(0, behind - _DROPPED_BYTES), behind)
            except OSError as error:
                raise system.disk_error("write", self.path_of(entry), error) from error
            data = data[length:]

    def sync(self) -> None:
        with system.explained("sync", self.path):
            if len(self.tree) > _FILES_SYNCED_SINGLY and system.sync_file_system(self.root):
                return
            for entry in range(len(self.tree)):
                with system.closing(self.open(entry, READ)) as file:
                    try:
                        os.fsync(file)
                    except OSError as error:
                        # Some network file systems sync files but not folders.
                        if not (self.tree.is_folder(entry) and error.errno == errno.EINVAL):
                            raise

    def blocks(self, layout: Layout, wanted: Iterable[int]) -> Iterator[tuple[int, memoryview]]:
        """Each wanted block with its bytes, which are good until the next is taken."""
        size = layout.block_bytes
        buffer = memoryview(bytearray(max(size, _CHUNK_BYTES)))
        for run in _runs(layout, wanted):
            self.read(run.start * size, buffer[: len(run) * size])
            for place, block in enumerate(run):
                yield block, buffer[place * size : (place + 1) * size]

    def read_segment(
        self, manifest: Manifest, index: int, wanted: Sequence[int], into: Segment | None
    ) -> Segment:
        """A segment's packets: the wanted blocks, verified, and zeros for all else."""
        layout, size = manifest.layout, manifest.layout.block_bytes
        packets = np.empty((layout.code.k, layout.packet_bytes), np.uint8) if into is None else into
        if len(wanted) < layout.code.blocks:
            packets.fill(0)
        view, first = packets.data.cast("B"), layout.blocks_of(index).start
        for run in _runs(layout, wanted):
            data = view[(run.start - first) * size : (run.stop - first) * size]
            self.read(run.start * size, data)
            for place, block in enumerate(run):
                if not manifest.matches(block, data[place * size : (place + 1) * size]):
                    raise _altered(self._files_in(layout.span(block)), "changed")
        return packets

    def _files_in(self, span: range) -> str:
        # Small files share a digest, which cannot tell them apart.
        pieces = list(self.tree.pieces(span.start, span.stop))
        first, last = (printable(self.path_of(pieces[end].entry)) for end in (0, -1))
        return first if len(pieces) == 1 else f"one of {len(pieces)} files from {first} to {last}"


def read_error(path: Path, error: OSError) -> SncpeerError:
    """What it means that a file which was there cannot be read."""
    if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR):
        return _altered(printable(path), "removed")
    return system.disk_error("read", path, error)


def _altered(what: str, how: str) -> IntegrityError:
    return IntegrityError(f"{what} was {how} while in use; restore it, or run the command again")


def _fill(file: int, offset: int, into: memoryview) -> bool:
    while into:
        count = os.preadv(file, [into], offset)
        if count == 0:
            return False
        offset, into = offset + count, into[count:]
    return True


def _runs(layout: Layout, blocks: Iterable[int]) -> Iterator[range]:
    """Ascending blocks, joined where they are neighbours into runs of one chunk or one block."""
    longest = _CHUNK_BYTES // layout.block_bytes
    run = range(0)
    for block in blocks:
        if run and (block != run.stop or len(run) >= longest):
            yield run
            run = range(0)
        run = range(run.start if run else block, block + 1)
    if run:
        yield run
