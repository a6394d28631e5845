import tracemalloc
from functools import cache

import numpy as np
import pytest

from tests.gf import oracle

SHAPES = [(1, 1, 1), (5, 3, 3), (40, 33, 20), (17, 70, 17), (90, 131, 70), (80, 67, 67)]


@cache
def case(count, width, rank):
    """Sparse rows of at most this rank, so that dependent rows and late pivots come anywhere."""
    rng = np.random.default_rng([count, width, rank])

    def sparse(*shape):
        return rng.integers(0, 256, shape, np.uint8) * (rng.random(shape) < 3 / rank)

    rows = oracle.product(sparse(count, rank), sparse(rank, width))
    return rows, oracle.innovative(rows)


@pytest.mark.parametrize("shape", SHAPES)
def test_eliminate_gives_the_reduced_echelon_form(backend, shape):
    rows, innovative = case(*shape)
    work = rows.copy()
    pivots = backend.eliminate(work, shape[1], shape[1])
    assert [i for i, pivot in enumerate(pivots) if pivot >= 0] == innovative
    assert np.array_equal(work[sorted(innovative, key=pivots.__getitem__)], oracle.reduced(rows))


def test_columns_past_the_pivots_record_the_row_operations(backend):
    rows, innovative = case(40, 33, 20)
    work = np.hstack([rows, np.eye(40, dtype=np.uint8)])
    pivots = backend.eliminate(work, 73, 33)
    assert np.array_equal(oracle.product(work[:, 33:], rows), work[:, :33])
    dependent = [33 + i for i, pivot in enumerate(pivots) if pivot < 0]
    assert len(dependent) == 40 - len(innovative)
    assert not work[innovative][:, dependent].any()


@pytest.mark.parametrize("step", [1, 7, 100])
def test_basis_finds_the_innovative_rows(backend, step):
    for shape in SHAPES[: 3 if step == 1 else None]:
        rows, innovative = case(*shape)
        basis, found = backend.Basis(shape[1]), []
        for first in range(0, len(rows), step):
            found += [first + i for i in basis.add(rows[first : first + step].tobytes())]
        assert found == innovative
        assert basis.rank == len(innovative)
        assert basis.add(rows) == basis.add(b"") == []


def test_a_basis_takes_memory_by_its_rank(backend):
    row = b"\1" * 4096
    backend.Basis(4096).add(row)  # the reference loads its tables here
    tracemalloc.start()
    basis = backend.Basis(4096)
    for _ in range(100):
        basis.add(row)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 4096 <= held < 8 * 4096


def test_wrong_sizes_are_refused(backend):
    with pytest.raises(ValueError, match="positive"):
        backend.Basis(0)
    with pytest.raises(ValueError, match="whole number"):
        backend.Basis(4).add(b"12345")
    for width, columns in (0, 0), (4, 5), (4, -1), (3, 3):
        with pytest.raises(ValueError, match=r"width|whole number"):
            backend.eliminate(bytearray(8), width, columns)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_basis_tells_the_rank_that_rows_would_give_without_taking_them(backend, shape):
    rows, innovative = case(*shape)
    basis, half = backend.Basis(shape[1]), shape[0] // 2
    rank = len(basis.add(rows[:half]))
    assert (basis.rank_with(rows[half:]), basis.rank_with(b"")) == (len(innovative), rank)
    assert rank + len(basis.add(rows[half:])) == len(innovative)
