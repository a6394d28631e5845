"""The right answers, from `galois` alone."""

from functools import cache

import numpy as np


@cache
def field():
    import galois

    return galois.GF(2**8, irreducible_poly=0x11D, compile="jit-lookup")


def product(matrix, rows):
    # Row by row, because compiling galois's own matrix product takes seconds.
    total = field().Zeros((len(matrix), rows.shape[1]))
    for column, row in zip(field()(matrix).T, field()(rows), strict=True):
        total += column[:, None] * row
    return np.array(total, np.uint8)


def reduced(rows, columns=None):
    """The reduced row echelon form, without its zero rows."""
    echelon = np.array(field()(rows).row_reduce(columns), np.uint8)
    return echelon[echelon[:, :columns].any(axis=1)]


def innovative(rows):
    """The rows that do not depend on earlier ones: the pivot columns of the transpose."""
    return [int(np.flatnonzero(row)[0]) for row in reduced(rows.T)]
