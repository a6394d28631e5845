"""Finding the pages of zeros in a buffer, which need be neither sent nor stored."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

PAGE_BYTES = 4096
Pages = NDArray[np.bool_]  # a flag for each whole page, set if it is all zeros


def zero_pages(data: memoryview, least: float = 0) -> Pages | None:
    """None unless more than that part of the pages are zeros. Usually reads a word of each."""
    words = _pages(data).view(np.uint64)
    if len(words) - np.count_nonzero(words[:, 0]) <= least * len(words):
        return None
    pages: Pages = np.logical_not(words.any(axis=1))
    return pages if np.count_nonzero(pages) > least * len(pages) else None


def stretches(pages: Pages, length: int) -> Iterator[tuple[int, int, bool]]:
    """A buffer of that length as (start, stop, whether it is zeros)."""
    flags = np.append(pages, False)  # what follows the last whole page counts as data
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    for first, stop in pairwise(edges):
        if first * PAGE_BYTES < length:
            yield first * PAGE_BYTES, min(stop * PAGE_BYTES, length), bool(flags[first])


def pack(data: memoryview, pages: Pages) -> memoryview:
    """All but the pages of zeros."""
    kept = _pages(data)[~pages].reshape(-1)
    return np.concatenate([kept, np.frombuffer(data[len(pages) * PAGE_BYTES :], np.uint8)]).data


def unpack(packed: memoryview, pages: Pages, into: memoryview) -> None:
    rows = _pages(packed)
    _pages(into)[pages] = 0
    _pages(into)[~pages] = rows
    into[len(pages) * PAGE_BYTES :] = packed[rows.size :]


def _pages(data: memoryview) -> NDArray[np.uint8]:
    whole = data[: len(data) - len(data) % PAGE_BYTES]
    return np.frombuffer(whole, np.uint8).reshape(-1, PAGE_BYTES)
