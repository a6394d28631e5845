"""Drives a sanitized `_native` from PYTHONPATH. Each row is an allocation of its own exact size."""

import ctypes
import random

import _native


def exact(data):
    """Unlike bytes and bytearray, this has no spare byte after it for an overrun to hide in."""
    return (ctypes.c_ubyte * len(data)).from_buffer_copy(data)


def sparse_product(rng):
    n_out, n_in = rng.choice([(rng.randrange(70), rng.randrange(9)), (3, 250 + rng.randrange(12))])
    width, entries = 2048 + rng.randrange(99), [0] * rng.choice([0, 2, 30]) + [1, 77]
    inputs = [exact(rng.randbytes(width)) for _ in range(n_in)]
    outputs = [exact(rng.randbytes(width)) for _ in range(n_out)]
    matrix = exact(bytes(rng.choices(entries, k=n_out * n_in)))
    _native.multiply(matrix, inputs, outputs, width, n_in % 2)
    return [bytes(row) for row in outputs]


def work(seed):
    rng, results = random.Random(seed), []
    for _ in range(60):
        n_out, n_in = rng.randrange(20), rng.randrange(70)
        width = rng.choice([rng.randrange(1, 300), rng.randrange(1, 300), 4096 + rng.randrange(99)])
        inputs = [exact(rng.randbytes(width)) for _ in range(n_in)]
        outputs = [exact(rng.randbytes(width)) for _ in range(n_out)]
        _native.multiply(exact(rng.randbytes(n_out * n_in)), inputs, outputs, width, n_in % 2)

        results.append(sparse_product(rng))

        width = rng.randrange(1, 90)
        rows = exact(bytes(rng.choices([0, 0, 0, 0, 1, 77], k=width * rng.randrange(100))))
        basis = _native.Basis(width)
        results += basis.add(rows), basis.add(rows), [bytes(row) for row in outputs]
        results += _native.eliminate(rows, width, rng.randrange(width + 1)), bytes(rows)
    return results


def refusals():
    row = bytearray(8)
    for function, *arguments in [
        (_native.multiply,),
        (_native.multiply, b"\1", [row], [row], 8),
        (_native.multiply, b"\1", [bytes(8), None], [row], 8),
        (_native.multiply, b"\1", [bytes(8)], [row, bytes(8)], 8),
        (_native.multiply, b"\1", 5, [row], 8),
        (_native.multiply, b"\1", [bytes(8)], [row], 1 << 70),
        (_native.multiply, b"", [bytes(8)], [row], 8),
        (_native.eliminate, row, 3, 3),
        (_native.eliminate, row, 8, 9),
        (_native.Basis(3).add, row),
        (_native.Basis, -1),
        (_native.select, "none"),
    ]:
        try:
            function(*arguments)
        except (ValueError, TypeError, BufferError, OverflowError):
            continue
        raise AssertionError(f"{function} took {arguments}")


if __name__ == "__main__":
    refusals()
    expected = None
    for kernel in _native.kernels():
        _native.select(kernel)
        results = work(0)
        assert results == (expected := expected or results), kernel
        print(kernel)
