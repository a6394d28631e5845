"""Guessing which older file each file of the content used to be.

Files are found by path, by name and by size, so their offsets in the content may shift freely. A
guess is only ever believed block by block, where the digest agrees.
"""

import errno
import os
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple, Self

from sncpeer.protocol.layout import ceil_div
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.storage.read.content import READ, Content, fill
from sncpeer.storage.read.listing import Tick

_PROBES = 16  # of older files for a new one, and one more for each of its blocks
_ENTRIES_PER_TICK = 1024


class OldFile(NamedTuple):
    """A file of an older copy."""

    copy: Content
    entry: int

    @property
    def size(self) -> int:
        return self.copy.tree.size(self.entry)

    @property
    def name(self) -> bytes:
        return self.copy.tree.name(self.entry)

    def read(self, offset: int, into: memoryview) -> bool:
        with suppress(OSError), self.copy.reading(self.entry) as file:
            return fill(file, offset, into)
        return False


class MatchedFiles(Content):
    """The content as the guessed files would make it up. It owns no descriptor."""

    has_own_files = False

    def __init__(self, manifest: Manifest, copy: Content, guesses: dict[int, OldFile]) -> None:
        super().__init__(manifest.tree, copy.root, copy.path)
        self._layout = manifest.layout
        self.guesses = guesses

    @classmethod
    def guess(cls, manifest: Manifest, copies: Sequence[Content], tick: Tick) -> Self:
        return cls(manifest, copies[0], _Guesser(manifest, copies, tick).guess())

    def open(self, entry: int, flags: int) -> int:
        if old := self.guesses.get(entry):
            return old.copy.open(old.entry, READ)
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))

    def read(self, start: int, into: memoryview) -> None:
        stop = min(start + len(into), self.tree.total_bytes)
        for entry, offset, length in self.tree.pieces(start, stop):
            old = self.guesses.get(entry)
            if not (old and old.read(offset, into[:length])):
                into[:length] = bytes(length)
            into = into[length:]
        into[:] = bytes(len(into))

    def possible(self) -> bytearray:
        """A byte for each block, set if there are old bytes for all of it."""
        flags = bytearray(b"\1" * self._layout.blocks)
        for entry, _, size in self.tree.pieces(0, self.tree.total_bytes):
            old, start = self.guesses.get(entry), self.tree.start(entry)
            lacking = self._layout.touching(start + (old.size if old else 0), start + size)
            flags[lacking.start : lacking.stop] = bytes(len(lacking))
        return flags


class _Guesser:
    def __init__(self, manifest: Manifest, copies: Sequence[Content], tick: Tick) -> None:
        self._manifest, self._copies, self._tick = manifest, copies, tick
        self._zeros = set(manifest.zero_blocks)
        self._buffer = memoryview(bytearray(manifest.layout.block_bytes))
        self._by_name: defaultdict[bytes, list[OldFile]] = defaultdict(list)
        self._by_both: dict[tuple[bytes, int], OldFile] = {}
        self._by_size: defaultdict[int, deque[OldFile]] = defaultdict(deque)  # the likeliest first

    def guess(self) -> dict[int, OldFile]:
        tree = self._manifest.tree
        in_place: defaultdict[int, list[OldFile]] = defaultdict(list)
        for copy in self._copies:
            for entry, twin in same_paths(tree, copy.tree, self._tick):
                in_place[entry].append(OldFile(copy, twin))
        guesses, unsure = {}, []
        for entry, _, size in tree.pieces(0, tree.total_bytes):
            same = next((old for old in in_place.get(entry, ()) if old.size == size), None)
            if same:
                guesses[entry] = same
            if not same or self._own_blocks(entry, size):
                unsure.append(entry)
        self._index(unsure, staying=set(guesses.values()))
        for entry in unsure:
            self._tick()
            if old := self._choose(entry, in_place.get(entry, [])):
                guesses[entry] = old
        return guesses

    def _index(self, unsure: list[int], staying: set[OldFile]) -> None:
        tree = self._manifest.tree
        sizes, names = set(map(tree.size, unsure)), set(map(tree.name, unsure))
        for copy in self._copies if unsure else ():
            for entry, _, size in copy.tree.pieces(0, copy.tree.total_bytes):
                if entry % _ENTRIES_PER_TICK == 0:
                    self._tick()
                old = OldFile(copy, entry)
                if size in sizes:
                    self._by_size[size].append(old)
                if old.name in names:
                    self._by_name[old.name].append(old)
                    self._by_both.setdefault((old.name, size), old)
        for size, olds in self._by_size.items():
            self._by_size[size] = deque(sorted(olds, key=staying.__contains__))

    def _choose(self, entry: int, in_place: list[OldFile]) -> OldFile | None:
        name, size = self._manifest.tree.name(entry), self._manifest.tree.size(entry)
        alike, moved = self._by_size[size], self._by_both.get((name, size))
        first = [old for old in in_place if old.size == size] + ([moved] if moved else [])
        chosen = first[0] if first else None
        if blocks := self._own_blocks(entry, size):
            named = islice(self._by_name[name], _PROBES // 2)
            tried = islice(chain(first, in_place, named, alike), _PROBES + len(blocks))
            proven = (old for old in dict.fromkeys(tried) if self._has_a_block(entry, old))
            chosen = next(proven, chosen or next(iter(in_place), None))
        chosen = chosen or next(chain(alike, in_place), None)
        if alike and alike[0] == chosen:
            alike.rotate(-1)  # files that were all renamed have mostly kept their order
        return chosen

    def _own_blocks(self, entry: int, length: int) -> Sequence[int]:
        """The blocks that lie wholly within so much of a file."""
        start, step = self._manifest.tree.start(entry), self._manifest.layout.block_bytes
        return range(ceil_div(start, step), (start + length) // step)

    def _has_a_block(self, entry: int, old: OldFile) -> bool:
        """One from the middle is tried, as headers change. Zeros would prove nothing."""
        manifest = self._manifest
        blocks = self._own_blocks(entry, min(old.size, manifest.tree.size(entry)))
        middle = len(blocks) // 2
        for block in chain(blocks[middle:], blocks[:middle]):
            if block not in self._zeros:
                offset = manifest.layout.span(block).start - manifest.tree.start(entry)
                return old.read(offset, self._buffer) and manifest.matches(block, self._buffer)
        return False


def same_paths(new: Tree, old: Tree, tick: Tick) -> Iterator[tuple[int, int]]:
    """Each file of the new tree, with the old one's at the same path."""
    pairs = deque([(0, 0)])
    while pairs:
        entry, twin = pairs.popleft()
        if new.is_folder(entry) and old.is_folder(twin):
            tick()
            twins = {old.name(each): each for each in old.children(twin)}
            children = ((each, twins.get(new.name(each))) for each in new.children(entry))
            pairs.extend((each, other) for each, other in children if other is not None)
        elif new.is_file(entry) and old.is_file(old.original(twin)):
            yield entry, old.original(twin)
