"""Files that are here already, known by the source's own digests before any block's is."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sncpeer.protocol.manifest import Manifest, block_digest
from sncpeer.protocol.provenance import FileHasher
from sncpeer.storage import system
from sncpeer.storage.read.content import CHUNK_BYTES, READ, OnBytes, fill


class WholeFiles:
    def __init__(self, manifest: Manifest, checks: Mapping[int, Sequence[str]]) -> None:
        self._manifest, self._tree, self._checks = manifest, manifest.tree, checks
        self.found: dict[int, Path] = {}  # by entry

    def find(self, roots: Sequence[Path], progress: OnBytes) -> Iterator[tuple[int, bytes]]:
        """Look in those copies at each file's own path. Yields the blocks that they make up."""
        tree, layout = self._tree, self._manifest.layout
        for entry in self._checks:
            progress(tree.start(entry), tree.total_bytes)
            paths = (root / os.fsdecode(tree.path(entry)) for root in roots)
            if path := next((each for each in paths if self._is_it(entry, each, progress)), None):
                self.found[entry] = path
        buffer = memoryview(bytearray(layout.block_bytes))
        for block in sorted({b for e in self.found for b in self._manifest.blocks_of_file(e)}):
            span, at = layout.span(block), 0
            progress(span.start, tree.total_bytes)
            for entry, offset, length in tree.pieces(span.start, span.stop):
                if not self.read(entry, offset, buffer[at : at + length]):
                    break
                at += length
            else:
                yield block, block_digest(buffer[:at])

    def read(self, entry: int, offset: int, into: memoryview) -> bool:
        with suppress(KeyError, OSError), system.closing(os.open(self.found[entry], READ)) as file:
            return fill(file, offset, into)
        return False

    def _is_it(self, entry: int, path: Path, progress: OnBytes) -> bool:
        size, start = self._tree.size(entry), self._tree.start(entry)
        with suppress(OSError):
            if path.is_file() and path.stat().st_size == size:
                hashers = [FileHasher(check, size) for check in self._checks[entry]]
                with open(path, "rb", buffering=0) as file:
                    while chunk := file.read(CHUNK_BYTES):
                        progress(start + file.tell(), self._tree.total_bytes)
                        for hasher in hashers:
                            hasher.update(memoryview(chunk))
                return all(hasher.matches() for hasher in hashers)
        return False
