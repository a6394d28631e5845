"""A seeder's earlier version, laid against the content so that their difference is small.

Each packet gets a *base*: a run of as many bytes, from anywhere in the earlier version. Fetchers
find those runs in their own copies by rolling checksums, so names and offsets need not agree.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from sncpeer import limits
from sncpeer.errors import SncpeerError, UsageError
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, Rows
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.reuse.match_files import same_paths
from sncpeer.storage.reuse.old_copies import read_leniently, read_packets
from sncpeer.storage.reuse.rolling import Places, sums_of
from sncpeer.text import printable

_PROBE_BYTES = 4 * limits.KIB  # that are compared, to judge a shift
_ALIKE = 1 / 4  # of them, past which the shift is right; weights that all moved keep about half
_RADIUS = 256 * limits.KIB  # around a guess, within which a shift is otherwise looked for
_ANCHORS, _ANCHOR_BYTES = 4, 16


def check_base(path: Path, content: Path) -> None:
    listing.check_readable(path, "--base")
    with suppress(OSError):
        if os.path.samefile(path, content):
            raise UsageError(
                f"--base {printable(path)} is the content itself; give an earlier version"
            )


class Base:
    """One thread at a time may use it."""

    def __init__(self, manifest: Manifest, path: Path, exclude: Sequence[str] = ()) -> None:
        """Nothing is read until a fetcher asks. If it has gone by then, there is no base."""
        self.path, self._exclude = path, exclude
        self._tree, self._layout = manifest.tree, manifest.layout
        self._laid: dict[int, tuple[Places, bytes]] = {}  # by block, with their checksums
        self._shift = 0  # that was last found to be right
        self._misses = 0  # packets in a row for which none was

    def lay(self, block: int, rows: Rows, into: Rows) -> bytes:
        """Find and read the base of a block with these packets. Returns its checksums, if any."""
        with self._opened() as old:
            if old and block not in self._laid:
                read_packets(
                    partial(read_leniently, old), places := self._places(old, block, rows), into
                )
                self._laid[block] = places, sums_of(into)
                return self._laid[block][1]
        return self._laid[block][1] if self.read(block, into) else b""

    def is_laid(self, block: int) -> bool:
        return block in self._laid

    def read(self, block: int, into: Rows) -> bool:
        """Whether it is still what fetchers were told."""
        with self._opened() as old:
            if old and (laid := self._laid.get(block)):
                read_packets(partial(read_leniently, old), laid[0], into)
                return sums_of(into) == laid[1]
        return False

    @contextmanager
    def _opened(self) -> Iterator[Content | None]:
        try:
            root = os.open(self.path, READ) if self._old_tree else None
        except OSError:
            root = None
        if root is None or not self._old_tree:
            yield None
            return
        with system.closing(root):
            yield Content(self._old_tree, root, self.path)

    @cached_property
    def _old_tree(self) -> Tree | None:
        excluded = Patterns("--exclude", self._exclude) if self._exclude else None
        is_archive = self._tree.archive is not None
        with suppress(OSError, ValueError, SncpeerError):
            with system.closing(os.open(self.path, READ)) as root:
                tree = listing.walk(root, self.path, lambda: None, is_archive, excluded).tree
            return tree if tree.total_bytes else None
        return None

    @cached_property
    def _twins(self) -> dict[int, int]:
        """The old file of the same path. Renamed ones are paired off by their sizes."""
        new, old = self._tree, self._old_tree
        assert old is not None
        twins = dict(same_paths(new, old, lambda: None))
        taken = set(twins.values())
        spare = [e for e, _, _ in old.pieces(0, old.total_bytes) if e not in taken]
        lone = [e for e, _, _ in new.pieces(0, new.total_bytes) if e not in twins]
        by_size = (
            sorted(lone, key=lambda e: -new.size(e)),
            sorted(spare, key=lambda e: -old.size(e)),
        )
        return twins | dict(zip(*by_size, strict=False))

    def _places(self, old: Content, block: int, rows: Rows) -> Places:
        tree, width = self._tree, rows.shape[1]
        starts = np.arange(len(rows), dtype=np.int64) * width + block * self._layout.block_bytes
        middles = np.minimum(starts + width // 2, tree.total_bytes - 1).tolist()
        places: Places = starts.copy()
        for row, (start, middle) in enumerate(zip(starts.tolist(), middles, strict=True)):
            at = (width - min(width, _PROBE_BYTES)) // 2
            probe = rows[row, at : at + _PROBE_BYTES]
            # Where nothing is alike, one search for each block is all that it is worth.
            may_search = row == 0 or self._misses < 2
            self._align(old, tree.entry_at(middle), start + at, probe, may_search)
            places[row] += self._shift
        np.clip(places, 0, old.tree.total_bytes - 1, out=places)
        return places

    def _align(self, old: Content, entry: int, at: int, probe: Rows, may_search: bool) -> None:
        """A file mostly changes its length in one place, so one of its ends still lines up."""
        shifts = [self._shift]
        if (twin := self._twins.get(entry)) is not None:
            first = old.tree.start(twin) - self._tree.start(entry)
            shifts += [first, first + old.tree.size(twin) - self._tree.size(entry)]

        def agreement(shift: int) -> float:
            if not 0 <= at + shift < old.tree.total_bytes:
                return -1
            read_leniently(old, at + shift, (there := np.empty_like(probe)).data)
            return np.count_nonzero(there == probe) / len(probe)

        scores = {shift: agreement(shift) for shift in dict.fromkeys(shifts)}
        for guess in list(scores) if may_search and max(scores.values()) < _ALIKE else ():
            scores |= {shift: agreement(shift) for shift in _anchored(old, at, guess, probe)}
        self._shift = max(scores, key=scores.__getitem__)
        self._misses = 0 if scores[self._shift] >= _ALIKE else self._misses + 1


def _anchored(old: Content, at: int, guess: int, probe: Rows) -> Iterator[int]:
    """The shifts near the guess at which a few of the probe's bytes are found unchanged."""
    start, near = max(0, at + guess - _RADIUS), bytearray(2 * _RADIUS)
    if start < old.tree.total_bytes:
        read_leniently(old, start, memoryview(near))
        for offset in range(0, len(probe), len(probe) // _ANCHORS):
            if (found := near.find(probe[offset : offset + _ANCHOR_BYTES].tobytes())) >= 0:
                yield start + found - offset - at
