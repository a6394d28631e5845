"""The part of the content that a fetch delivers: all of it, or the files of `--only`.

Segments are received whole, and verified by blocks that take no notice of where files end. So the
bytes of other files in those segments, the *margins*, are kept meanwhile in a file with no name.
"""

import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO

from sncpeer.errors import UsageError
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind, Tree, TreeBuilder
from sncpeer.storage import system
from sncpeer.storage.read.content import Content, fill
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.write.target import Target
from sncpeer.text import printable


class Selection:
    def __init__(self, manifest: Manifest, only: Sequence[str] = ()) -> None:
        layout = manifest.layout
        self.manifest = manifest
        self.tree = manifest.tree  # of what is delivered
        self.blocks: Sequence[int] = range(layout.blocks)  # that are needed for it
        self.skipped = b""  # a byte for each segment
        self.places: dict[int, int] = {}  # in `tree`, of the manifest's files that are in it
        self._margins: IO[bytes] | None = None
        if not only or 0 not in (chosen := _chosen(manifest.tree, only)):
            return
        self.tree, self.places = _subtree(manifest.tree, chosen)
        skipped = bytearray(b"\1" * layout.segments)
        for entry in self.places:
            for block in manifest.blocks_of_file(entry):
                skipped[block // layout.code.blocks] = 0
        self.skipped = bytes(skipped)
        segments = [index for index, flag in enumerate(skipped) if not flag]
        self.blocks = [block for index in segments for block in layout.blocks_of(index)]
        self._turns = {index: turn for turn, index in enumerate(segments)}

    @property
    def is_all(self) -> bool:
        return self.tree is self.manifest.tree

    def wants(self, block: int) -> bool:
        return self.is_all or not self.skipped[block // self.manifest.layout.code.blocks]

    def blocks_of(self, files: Collection[int]) -> list[int]:
        """The blocks that hold any byte of these entries of `tree`."""
        entries = files if self.is_all else [e for e, at in self.places.items() if at in files]
        return sorted({block for each in entries for block in self.manifest.blocks_of_file(each)})

    def open_margins(self, folder: Path) -> None:
        if not self.is_all:
            with system.explained("create", folder):
                self._margins = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                self._margins.truncate(len(self._turns) * self.manifest.layout.segment_bytes)

    def close(self) -> None:
        if self._margins:
            self._margins.close()

    def view(self, content: Content) -> Content:
        """What is delivered, read at the manifest's offsets."""
        return content if self.is_all else _View(self, content)

    def write(self, target: Target, start: int, data: memoryview) -> None:
        """Write at an offset of the manifest's."""
        if self.is_all:
            target.write(start, data)
            return
        for is_margin, offset, part in self._parts(start, data):
            if not is_margin:
                target.write(offset, part)
                continue
            assert self._margins is not None
            with system.explained("write", target.path):
                while part:
                    count = os.pwrite(self._margins.fileno(), part, offset)
                    offset, part = offset + count, part[count:]

    def read(self, content: Content, start: int, into: memoryview) -> None:
        past = into[max(0, self.manifest.layout.size - start) :]
        past[:] = bytes(len(past))
        for is_margin, offset, part in self._parts(start, into):
            if not is_margin:
                content.read(offset, part)
                continue
            assert self._margins is not None
            with system.explained("read", content.path):
                fill(self._margins.fileno(), offset, part)

    def _parts(self, start: int, data: memoryview) -> Iterator[tuple[bool, int, memoryview]]:
        """Each part of the data, whether it lies in the margins, and its offset in its place."""
        tree, step = self.manifest.tree, self.manifest.layout.segment_bytes
        for entry, offset, length in tree.pieces(start, min(start + len(data), tree.total_bytes)):
            if entry in self.places:
                yield False, self.tree.start(self.places[entry]) + offset, data[:length]
            else:
                # Segments that follow each other in the content do so in the margins too.
                index, within = divmod(tree.start(entry) + offset, step)
                yield True, self._turns[index] * step + within, data[:length]
            data = data[length:]


class _View(Content):
    has_own_files = False

    def __init__(self, selection: Selection, content: Content) -> None:
        super().__init__(selection.manifest.tree, content.root, content.path)
        self._selection, self._content = selection, content

    def read(self, start: int, into: memoryview) -> None:
        self._selection.read(self._content, start, into)


def _chosen(tree: Tree, only: Sequence[str]) -> bytearray:
    """A byte for each entry. What is chosen brings the folders that it lies in."""
    patterns, chosen = Patterns("--only", only), bytearray(len(tree))
    matched = bytearray(len(tree))
    for entry in range(tree.is_folder(0), len(tree)):
        is_match = patterns.match(tree.path(entry) or tree.name(0), tree.is_folder(entry))
        if is_match or matched[tree.parents.item(entry)]:
            matched[entry] = 1
            while not chosen[entry]:
                chosen[entry], entry = 1, tree.parents.item(entry)
    advice = "list its names with `sncpeer info`"
    patterns.check_used(printable(tree.name(0)), advice)
    if not chosen[0]:
        raise UsageError(f"--only leaves nothing of {printable(tree.name(0))} to fetch; {advice}")
    return chosen


def _subtree(tree: Tree, chosen: bytearray) -> tuple[Tree, dict[int, int]]:
    builder, archive = TreeBuilder(tree.archive is not None), tree.archive
    folders, places = {0: 0}, dict[int, int]()
    for entry in (entry for entry, flag in enumerate(chosen) if flag):
        # Of a file with several names, the first that is chosen gets the bytes.
        file = tree.original(entry)
        original = places.get(file)
        kind = Kind(tree.kinds[file]) if original is None else Kind.HARD_LINK
        size = tree.size(file) if original is None else 0
        place = builder.add(folders[tree.parents.item(entry)], tree.name(entry), kind, size)
        if tree.is_folder(entry):
            folders[entry] = place
        elif tree.is_file(file):
            places.setdefault(file, place)
        if archive and builder.archive:
            facts = archive.modes.item(entry), archive.times.item(entry)
            builder.archive.add(*facts, archive.targets.get(entry, b""), original)
    return builder.build(), places
