"""Getting the good blocks out of a partial download that must not be written to again."""

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from sncpeer import limits
from sncpeer.errors import IntegrityError
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage import skeleton, system
from sncpeer.storage.content import Content, Progress

_FREED_BYTES = 16 * limits.MIB  # at once; the disk needs this much room beyond one copy


def good_blocks(
    manifest: Manifest, spare: Path, held: bytearray, progress: Progress
) -> Iterator[tuple[int, memoryview]]:
    """The verified blocks that are not held. The spare gives up its space as they are taken."""
    tree, layout = manifest.tree, manifest.layout
    with closing(Content(tree, skeleton.make_root(tree, spare, spare), spare)) as content:
        skeleton.make_entries(content, lambda: progress(0, 0))
        written = skeleton.written_blocks(content, layout, lambda: progress(0, 0))
        wanted, freed = [block for block in written if not held[block]], 0
        with suppress(IntegrityError):  # its old owner may still be at it
            for count, (block, data) in enumerate(content.blocks(layout, wanted), 1):
                if manifest.matches(block, data):
                    yield block, data
                if (stop := layout.span(block).stop) - freed >= _FREED_BYTES:
                    _free(content, freed, stop)
                    freed = stop
                progress(count * layout.block_bytes, len(wanted) * layout.block_bytes)


def _free(content: Content, start: int, stop: int) -> None:
    for entry, offset, length in content.tree.pieces(start, stop):
        flags = os.O_WRONLY | os.O_NOFOLLOW
        with suppress(OSError), system.closing(content.open(entry, flags)) as file:
            if length == content.tree.size(entry):
                os.ftruncate(file, 0)  # a hole would leave the last page
            else:
                system.punch_hole(file, offset, length)
