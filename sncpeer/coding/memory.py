"""Memory for payloads. Fresh pages cost more than decoding into them, so blocks' are reused."""

import mmap
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from sncpeer.gf.reference import Matrix

_PAGE = 4096  # stores that straddle cache lines are slower, and direct writes need whole pages
_HUGE_PAGE = 2 << 20
_SPARE = 8  # arrays that may wait to be used again, even if there is no room for more


def empty_rows(count: int, width: int) -> Matrix:
    """Untouched memory that starts on a page: a huge one, if it would nearly fill that."""
    if -count * width % _HUGE_PAGE < count * width // 8 and hasattr(mmap, "MADV_HUGEPAGE"):
        memory, start = _on_huge_pages(count * width)
        return np.frombuffer(memory, np.uint8, count * width, start).reshape(count, width)
    raw = np.empty(count * width + _PAGE - 1, np.uint8)
    return raw[-raw.ctypes.data % _PAGE :][: count * width].reshape(count, width)


def divided_rows(parts: int, count: int, width: int) -> tuple[Matrix, list[Matrix]]:
    """One array, and its parts of `count` rows. Use the whole only while you keep every part.

    A part's memory is given back when the last view of it is gone, so it can outlive the others.
    """
    if not (size := count * width):
        return empty_rows(parts * count, 0), [empty_rows(count, 0)] * parts
    memory, start = _on_huge_pages(parts * size)
    whole = np.frombuffer(memory, np.uint8, parts * size, start).reshape(parts * count, width)
    views = []
    for first in (start + place * size for place in range(parts)):
        part = np.frombuffer(memory, np.uint8, size, first)
        skipped = -first % mmap.PAGESIZE  # a page that two parts share is kept
        if (length := (size - skipped) // mmap.PAGESIZE * mmap.PAGESIZE) > 0:
            pages = mmap.MADV_DONTNEED, first + skipped, length
            weakref.finalize(part, memory.madvise, *pages).atexit = False
        views.append(part.reshape(count, width))
    return whole, views


def _on_huge_pages(size: int) -> tuple[mmap.mmap, int]:
    """With where the first begins. One fault maps such a page, and a direct write pins it whole."""
    memory = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE)
    with suppress(OSError, AttributeError):  # the system may have none
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory, -np.frombuffer(memory, np.uint8).ctypes.data % _HUGE_PAGE


class BufferPool:
    """Hands out arrays, and takes one back when the last view of it is gone, on whatever thread."""

    def __init__(self) -> None:
        self._spare: deque[Matrix] = deque()

    def take(self, count: int, width: int) -> Matrix:
        """An array with arbitrary contents."""
        if not width:
            return np.empty((count, 0), np.uint8)
        memory = self._spare.pop() if self._spare else None
        if memory is None or memory.shape != (count, width):
            memory = empty_rows(count, width)
        # Going through a memoryview makes `lent` the array that all views of it keep alive.
        lent = np.frombuffer(memory.data, np.uint8)
        weakref.finalize(lent, self._spare.append, memory).atexit = False
        return lent.reshape(count, width)

    def trim(self, room: int) -> None:
        """Keep no more spare arrays than fit in so many bytes."""
        while len(self._spare) > _SPARE and len(self._spare) * self._spare[0].nbytes > room:
            self._spare.popleft()
