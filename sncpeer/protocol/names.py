"""The content's names, as a tree stored column by column.

Entry 0 is the content itself, a file or a folder. Every other entry has an earlier folder as its
parent, and entries ascend strictly by (parent, name). A name is a single path component. So no
path leaves the root, no two paths are equal, and a tree has exactly one encoding. The content is
the files' bytes laid end to end in the order of the entries.

An archive's tree also has links, which are always leaves. So no path leads through one.
"""

from collections.abc import Iterator
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sncpeer import limits
from sncpeer.protocol.archive import Archive, ArchiveBuilder, Columns
from sncpeer.text import format_bytes, printable

PARENT_TYPE = np.dtype("<u4")
SIZE_TYPE = np.dtype("<u8")


class Kind(IntEnum):
    FILE = 0
    EXECUTABLE = 1
    FOLDER = 2
    LINK = 3  # this and the next are in archives only
    HARD_LINK = 4


class Piece(NamedTuple):
    """A run of the content that lies within one file."""

    entry: int
    offset: int  # within the file
    length: int


class Tree:
    """Checks its columns when made, and raises ValueError with the reason."""

    def __init__(
        self, names: bytes, parents: bytes, kinds: bytes, sizes: bytes, more: Columns | None = None
    ) -> None:
        count = len(kinds)
        if not 0 < count <= limits.MAX_ENTRIES:
            raise ValueError(f"it must have 1 to {limits.MAX_ENTRIES:,} files and folders")
        if (
            (names.count(0), names[-1:]) != (count, b"\0")
            or len(parents) != count * PARENT_TYPE.itemsize
            or len(sizes) != count * SIZE_TYPE.itemsize
        ):
            raise ValueError("its columns differ in length")
        self.names, self.kinds = names, kinds
        self.parents = np.frombuffer(parents, PARENT_TYPE)
        self.sizes = np.frombuffer(sizes, SIZE_TYPE)
        name_ends = np.flatnonzero(np.frombuffer(names, np.uint8) == 0)
        self._name_starts = np.concatenate(([0], name_ends + 1))
        self._check_shape(Kind.FOLDER if more is None else Kind.HARD_LINK)
        self._check_names()
        self.archive = None if more is None else self._checked_archive(more)
        self._starts = np.concatenate(([0], np.cumsum(self.sizes, dtype=np.int64)))
        self.total_bytes = int(self._starts[-1])

    def __len__(self) -> int:
        return len(self.kinds)

    def name(self, entry: int) -> bytes:
        return self.names[self._name_starts.item(entry) : self._name_starts.item(entry + 1) - 1]

    def path(self, entry: int) -> bytes:
        """The entry's path below the root, which itself has the empty path."""
        parts = []
        while entry:
            parts.append(self.name(entry))
            entry = self.parents.item(entry)
        return b"/".join(reversed(parts))

    def paths(self, entries: range) -> bytes:
        """The paths of consecutive entries below the root, each followed by a zero byte."""
        runs, first = [], entries.start
        while first < entries.stop:
            parent = self.parents.item(first)
            stop = min(entries.stop, self.children(parent).stop)
            prefix = self.path(parent) + b"/" if parent else b""
            names = self.names[self._name_starts.item(first) : self._name_starts.item(stop) - 1]
            runs.append(prefix + names.replace(b"\0", b"\0" + prefix) + b"\0")
            first = stop
        return b"".join(runs)

    def entry_at(self, offset: int) -> int:
        """The file that holds a byte of the content. At the content's end, the tree's length."""
        return int(self._starts.searchsorted(offset, "right")) - 1

    def is_folder(self, entry: int) -> bool:
        return self.kinds[entry] == Kind.FOLDER

    def is_file(self, entry: int) -> bool:
        return self.kinds[entry] < Kind.FOLDER

    def original(self, entry: int) -> int:
        """The entry that has this one's bytes: another one, if it is a hard link."""
        return self.archive.originals.get(entry, entry) if self.archive else entry

    def size(self, entry: int) -> int:
        return self.sizes.item(entry)

    def start(self, entry: int) -> int:
        """The offset in the content at which a file begins."""
        return int(self._starts[entry])

    def folders(self) -> list[int]:
        """Every folder, each after its parent."""
        return self._of_kind(Kind.FOLDER)

    def children(self, folder: int) -> range:
        # Keys of the column's own type spare NumPy from converting the whole column.
        keys = np.array([folder, folder + 1], PARENT_TYPE)
        first, stop = self.parents.searchsorted(keys).tolist()
        return range(max(first, 1), stop)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """Where the content's bytes from `start` to `stop` are, in order."""
        entry = self.entry_at(start)
        while start < stop:
            length = min(stop, self._starts.item(entry + 1)) - start
            if length:
                yield Piece(entry, start - self._starts.item(entry), length)
            start += length
            entry += 1

    def _of_kind(self, kind: Kind) -> list[int]:
        entries: list[int] = np.flatnonzero(np.frombuffer(self.kinds, np.uint8) == kind).tolist()
        return entries

    def _checked_archive(self, columns: Columns) -> Archive:
        if self.kinds[0] > Kind.FOLDER:
            raise ValueError("the content itself is a link")
        archive = Archive(
            columns, len(self), self._of_kind(Kind.LINK), self._of_kind(Kind.HARD_LINK)
        )
        if not all(
            each < entry and self.is_file(each) for entry, each in archive.originals.items()
        ):
            raise ValueError("a hard link leads to no earlier file")
        return archive

    def _check_shape(self, last_kind: Kind) -> None:
        if max(self.kinds) > last_kind:
            raise ValueError("an entry is of an unknown kind")
        kinds, parents = np.frombuffer(self.kinds, np.uint8), self.parents[1:]
        if self.parents[0] or (parents >= np.arange(1, len(self))).any():
            raise ValueError("an entry comes before its folder")
        if (kinds[parents] != Kind.FOLDER).any():
            raise ValueError("an entry lies inside a file or a link")
        if self.sizes[kinds >= Kind.FOLDER].any():
            raise ValueError("a folder has a size, or a link has")
        # Floats cannot wrap around, and are exact far beyond the limit.
        if self.sizes.sum(dtype=np.float64) > limits.MAX_CONTENT_BYTES:
            raise ValueError(f"it is larger than {format_bytes(limits.MAX_CONTENT_BYTES)}")

    def _check_names(self) -> None:
        path_bytes = [-1]  # so that the root's children pay for no separator
        previous = (-1, b"")
        spans = pairwise(self._name_starts.data)
        for entry, (start, stop) in enumerate(spans):
            parent = self.parents.item(entry)
            length = path_bytes[parent] + stop - start
            if length >= limits.MAX_PATH_BYTES:
                raise ValueError(f"a path is longer than {limits.MAX_PATH_BYTES - 1} bytes")
            name = self.names[start : stop - 1]
            if name in (b"", b".", b"..") or b"/" in name:
                raise ValueError(f"'{printable(name)}' is not a file name")
            if entry:
                if (parent, name) <= previous:
                    raise ValueError(f"'{printable(name)}' is repeated or out of order")
                previous = (parent, name)
                path_bytes.append(length)


class TreeBuilder:
    """Collects entries, in the tree's order, without keeping an object for each."""

    def __init__(self, archive: bool = False) -> None:
        self.archive = ArchiveBuilder() if archive else None  # to be told of each entry too
        self._names, self._parents = bytearray(), bytearray()
        self._kinds, self._sizes = bytearray(), bytearray()

    def __len__(self) -> int:
        return len(self._kinds)

    def add(self, parent: int, name: bytes, kind: Kind, size: int) -> int:
        self._names += name + b"\0"
        self._parents += parent.to_bytes(PARENT_TYPE.itemsize, "little")
        self._sizes += size.to_bytes(SIZE_TYPE.itemsize, "little")
        self._kinds.append(kind)
        return len(self) - 1

    def build(self) -> Tree:
        names, parents, kinds, sizes = map(
            bytes, (self._names, self._parents, self._kinds, self._sizes)
        )
        return Tree(names, parents, kinds, sizes, self.archive.build() if self.archive else None)
