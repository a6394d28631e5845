"""Older copies, read as one run of bytes. Nothing vouches for them, so no read ever fails."""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import numpy as np

from sncpeer.errors import SncpeerError
from sncpeer.storage.read.content import Content, Rows
from sncpeer.storage.reuse.match_files import OldFile
from sncpeer.storage.reuse.rolling import NOWHERE, Places
from sncpeer.storage.write.shared_content import SharedContent


class OldCopies:
    """A packet of zeros follows each copy, as zeros follow the content in its last block."""

    def __init__(self, copies: Sequence[Content], width: int) -> None:
        """It has descriptors of its own, until `close`."""
        self._shared = [SharedContent() for _ in copies]
        for shared, copy in zip(self._shared, copies, strict=True):
            shared.content = Content(copy.tree, os.dup(copy.root), copy.path)
        self._starts = [0, *accumulate(copy.tree.total_bytes + width for copy in copies)]
        self._start_of = dict(zip(copies, self._starts, strict=False))
        self.size = self._starts[-1]

    def place_of(self, file: OldFile) -> int:
        return self._start_of[file.copy] + file.copy.tree.start(file.entry)

    def read(self, place: int, into: memoryview) -> None:
        """What cannot be read comes as zeros."""
        while into and (number := bisect_right(self._starts, place) - 1) < len(self._shared):
            part = into[: self._starts[number + 1] - place]
            with self._shared[number].borrowed() as copy:
                if copy:
                    read_leniently(copy, place - self._starts[number], part)
                else:
                    part[:] = bytes(len(part))
            place, into = place + len(part), into[len(part) :]
        into[:] = bytes(len(into))

    def close(self) -> None:
        for shared in self._shared:
            with suppress(OSError), shared.closed():
                pass


def read_packets(read: Callable[[int, memoryview], None], places: Places, into: Rows) -> None:
    """One from each place, and zeros for those that are nowhere."""
    breaks = np.flatnonzero((np.diff(places) != into.shape[1]) | (places[:-1] == NOWHERE)) + 1
    for first, stop in pairwise([0, *breaks, len(places)]):
        if places[first] == NOWHERE:
            into[first:stop] = 0
        else:
            read(int(places[first]), into[first:stop].reshape(-1).data)


def read_leniently(copy: Content, start: int, into: memoryview) -> None:
    try:
        copy.read(start, into)
    except SncpeerError:
        into[:] = bytes(len(into))
        stop = min(start + len(into), copy.tree.total_bytes)
        for entry, offset, length in copy.tree.pieces(start, stop):
            OldFile(copy, entry).read(offset, into[:length])
            into = into[length:]
