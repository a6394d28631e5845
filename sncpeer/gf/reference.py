"""The `galois` back end: slow, and the definition of what the compiled one computes and refuses."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sncpeer.errors import UsageError

Matrix: TypeAlias = NDArray[np.uint8]
Buffer: TypeAlias = bytes | bytearray | memoryview | Matrix


def kernel() -> str:
    if find_spec("galois") is None:
        raise UsageError(
            "the C extension is not in use, and galois, which would stand in, is not installed; "
            "install a C compiler and Python's headers, then reinstall sncpeer"
        )
    return "galois"


def multiply(
    matrix: Buffer,
    inputs: Sequence[Buffer],
    outputs: Sequence[Buffer],
    width: int,
    /,
    accumulate: bool = False,
) -> None:
    """Set the output rows to `matrix` times the input rows, or add that to them.

    Each buffer is contiguous and holds any whole number of rows of `width` bytes.
    """
    if width < 0:
        raise ValueError("the width is negative")
    if width == 0:
        return
    factors = _rows(matrix, 1)
    sources = [_rows(buffer, width) for buffer in inputs]
    targets = [_rows(buffer, width) for buffer in outputs]
    n_in, n_out = sum(map(len, sources)), sum(map(len, targets))
    if factors.size != n_out * n_in:
        raise ValueError("the matrix needs a row for each output and a column for each input")
    for i, target in enumerate(targets):
        if any(np.may_share_memory(target, other) for other in (factors, *sources, *targets[:i])):
            raise ValueError("an output overlaps another buffer")
    rows = [row for source in sources for row in source]
    products = _products()
    sums = (row for target in targets for row in target)
    for total, coefficients in zip(sums, factors.reshape(n_out, n_in), strict=True):
        if not accumulate:
            total[:] = 0
        for coefficient, row in zip(coefficients, rows, strict=True):
            total ^= products[coefficient].take(row)


def eliminate(rows: Buffer, width: int, columns: int, /) -> list[int]:
    """Gauss-Jordan elimination in place, without moving rows. Returns each row's pivot column.

    Pivots lie in the first `columns` columns. A row that depends there on earlier rows has
    pivot -1, and is never added to another.
    """
    if width < 1 or not 0 <= columns <= width:
        raise ValueError("the width must be positive and hold the columns")
    matrix, products = _rows(rows, width), _products()
    pivots = []
    for i, row in enumerate(matrix):
        nonzero = np.flatnonzero(row[:columns])
        pivots.append(int(nonzero[0]) if len(nonzero) else -1)
        if len(nonzero):
            inverse = np.argmax(products[row[nonzero[0]]] == 1)
            scaled = products[inverse].take(row)
            others = np.flatnonzero(matrix[:, nonzero[0]])
            matrix[others] ^= products[matrix[others, nonzero[0]]].take(scaled, axis=1)
            matrix[i] = scaled
    return pivots


class Basis:
    """The span of the coefficient rows added so far."""

    def __init__(self, width: int) -> None:
        if width < 1:
            raise ValueError("the width must be positive")
        self._rows = np.empty((0, width), np.uint8)

    @property
    def rank(self) -> int:
        return len(self._rows)

    def add(self, rows: Buffer, /) -> list[int]:
        """Returns the indices of the rows that were innovative."""
        old, width = self._rows.shape
        stacked = np.vstack([self._rows, _rows(rows, width)])
        innovative = np.array(eliminate(stacked, width, width)) >= 0
        self._rows = stacked[innovative]
        return [int(i) for i in np.flatnonzero(innovative[old:])]

    def rank_with(self, rows: Buffer, /) -> int:
        """The rank that adding the rows would give. They are not added."""
        width = self._rows.shape[1]
        pivots = eliminate(np.vstack([self._rows, _rows(rows, width)]), width, width)
        return sum(pivot >= 0 for pivot in pivots)


def _rows(buffer: Any, width: int) -> Matrix:
    entries = np.frombuffer(buffer, np.uint8)
    if len(entries) % width:
        raise ValueError("a buffer does not hold a whole number of rows")
    return entries.reshape(-1, width)


@cache
def _products() -> Matrix:
    """The field's multiplication table. Importing `galois` takes seconds, so it waits for this."""
    kernel()  # raises if it is missing
    import galois

    elements = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate").elements
    return np.array(elements[:, None] * elements, np.uint8)
