"""A fetch whose result is a stream: one file's verified bytes, in order, with nothing kept."""

import errno
import os
from collections.abc import Sequence
from io import RawIOBase
from pathlib import Path
from typing import Protocol

from sncpeer import limits
from sncpeer.errors import DiskError, UsageError
from sncpeer.protocol.manifest import Buffer, Manifest, byte_view
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.storage.read.content import Rows
from sncpeer.storage.write.selection import Selection
from sncpeer.text import printable


class BinaryWriter(Protocol):
    """A binary file object. It is written to from a thread, and may block."""

    def write(self, data: memoryview, /) -> int | None: ...

    def flush(self) -> object: ...


class StreamSink:
    path = Path("-")
    streams = True
    finished = replaced = is_output_folder = False
    reused_bytes, base, sought = 0, None, ()

    def __init__(self, manifest: Manifest, only: Sequence[str], writer: BinaryWriter) -> None:
        self.manifest, self._writer = manifest, writer
        self.old = OldPackets()
        selection = self.selection = Selection(manifest, only)
        tree = self.manifest.tree
        files = list(selection.places or filter(tree.is_file, range(len(tree) * selection.is_all)))
        if len(files) != 1 or (tree.is_folder(0) and not only):
            raise UsageError(
                f"{printable(tree.name(0))} is a folder, and a stream holds one file; "
                "pick one with --only, or fetch to a path"
            )
        self._failure: DiskError | None = None
        self._at = tree.start(files[0])
        self._stop = self._at + tree.size(files[0])
        self.held = bytearray(self.manifest.layout.blocks)
        for block in filter(selection.wants, self.manifest.zero_blocks):
            self.held[block] = 1

    def write_blocks(self, first_block: int, data: Buffer) -> None:
        """Blocks must come in order. Those that are left out are zeros."""
        start = first_block * self.manifest.layout.block_bytes
        self._fill_to(min(start, self._stop))
        if start < self._stop:
            self._put(byte_view(data)[self._at - start : self._stop - start])

    def read_block(self, block: int, into: Rows) -> None:
        """Only a block that was held from the start is read, and those are zeros."""
        into.fill(0)

    def read_old(self, block: int, into: Rows) -> bool:
        return False

    def search(self, *_: object) -> None:
        pass

    def hold(self) -> None:
        pass

    def finish(self, keeping: object = None) -> None:
        self._fill_to(self._stop)

    def close(self) -> None:
        pass

    def _fill_to(self, offset: int) -> None:
        while self._at < offset:
            self._put(memoryview(bytes(min(offset - self._at, limits.MIB))))

    def _put(self, data: memoryview) -> None:
        """After a failure nothing more is written, as it would follow a gap."""
        if self._failure:
            raise self._failure
        self._failure = DiskError("cannot write the output; send it elsewhere")
        try:
            while data:
                count = self._writer.write(data)
                if count is None and isinstance(self._writer, RawIOBase):
                    raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
                count = len(data) if count is None else count
                self._at, data = self._at + count, data[count:]
            self._writer.flush()
        except BrokenPipeError:
            raise DiskError(
                "the reader of the output has stopped before its end; see what it said"
            ) from None
        except OSError as error:
            raise DiskError(
                f"cannot write the output: {error.strerror or error}; send it elsewhere"
            ) from error
        self._failure = None
