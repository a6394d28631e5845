"""Finding the pages of zeros in a buffer, which need not be stored."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

PAGE_BYTES = 4096
_WORDS = PAGE_BYTES // 8
Pages = NDArray[np.bool_]  # a flag for each whole page, set if it is all zeros


def zero_pages(data: memoryview) -> Pages | None:
    """None if there are none. It usually reads only a word of each page."""
    words = np.frombuffer(data, np.uint64, len(data) // PAGE_BYTES * _WORDS).reshape(-1, _WORDS)
    if words[:, 0].all():
        return None
    pages: Pages = np.logical_not(words.any(axis=1))
    return pages if pages.any() else None


def stretches(pages: Pages, length: int) -> Iterator[tuple[int, int, bool]]:
    """A buffer of that length as (start, stop, whether it is zeros)."""
    flags = np.append(pages, False)  # what follows the last whole page counts as data
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    for first, stop in pairwise(edges):
        if first * PAGE_BYTES < length:
            yield first * PAGE_BYTES, min(stop * PAGE_BYTES, length), bool(flags[first])
