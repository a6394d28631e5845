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
        return _on_huge_pages(count * width).reshape(count, width)
    raw = np.empty(count * width + _PAGE - 1, np.uint8)
    return raw[-raw.ctypes.data % _PAGE :][: count * width].reshape(count, width)


def _on_huge_pages(size: int) -> Matrix:
    """One fault maps such a page, and a direct write pins it in one step."""
    memory = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE)
    with suppress(OSError):  # the kernel may have none
        memory.madvise(mmap.MADV_HUGEPAGE)
    raw = np.frombuffer(memory, np.uint8)
    return raw[-raw.ctypes.data % _HUGE_PAGE :][:size]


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
