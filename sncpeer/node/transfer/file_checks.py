"""Checking each file against the source's own digest of it, while the rest is still arriving."""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sncpeer.protocol.provenance import FileHasher
from sncpeer.storage.blocks import BlockSource
from sncpeer.storage.read.content import OnBytes, Rows
from sncpeer.storage.stream import BinaryWriter

Checks = Mapping[int, Sequence[str]]  # by entry
_LOOK_SECONDS = 0.02


def mismatches(
    source: BlockSource, in_memory: Callable[[int], Rows | None], checks: Checks, progress: OnBytes
) -> list[int]:
    """The files that do not match. It waits for each block in turn, so run it on a thread."""
    manifest, bad = source.manifest, []
    tree, layout = manifest.tree, manifest.layout
    buffer = rows = np.empty((layout.code.block_size, layout.packet_bytes), np.uint8)
    loaded = -1

    def load(block: int) -> Rows:
        while True:
            progress(layout.span(block).start, layout.size)
            if (kept := in_memory(block)) is not None:
                return kept
            if source.held[block]:
                source.read_block(block, buffer)
                return buffer
            time.sleep(_LOOK_SECONDS)

    for entry in sorted(checks):
        start, size = tree.start(entry), tree.size(entry)
        hashers = [FileHasher(check, size) for check in checks[entry]]
        for block in manifest.blocks_of_file(entry):
            span = layout.span(block)
            if block != loaded:
                rows = load(loaded := block)
            for hasher in hashers:
                data = rows.reshape(-1).data
                hasher.update(data[max(0, start - span.start) : start + size - span.start])
        if not all(hasher.matches() for hasher in hashers):
            bad.append(entry)
    return bad


class CheckedWriter:
    """A stream cannot be read back, so it is hashed as it goes."""

    def __init__(self, writer: BinaryWriter) -> None:
        self._writer = writer
        self.hashers: list[FileHasher] = []

    def write(self, data: memoryview, /) -> int | None:
        count = self._writer.write(data)
        for hasher in self.hashers:
            hasher.update(data[:count])
        return count

    def flush(self) -> object:
        return self._writer.flush()
