#!/usr/bin/env python3
"""The field kernels beside ISA-L (Debian: libisal-dev), on one core, in MB/s of coded output.

Both are called from Python on the same buffers and take turns. Each pass walks once through a
pool of inputs much larger than the last-level cache. ISA-L's tables and pointers are prepared
outside the timing; ours are not. All must give the same output.
"""

import argparse
import ctypes
import ctypes.util
import statistics
import sys
import time
from functools import partial

import numpy as np

from sncpeer.gf import _native

SHAPES = [(1, 2), (1, 8), (1, 32), (1, 128), (3, 32), (4, 128), (8, 32), (8, 128), (32, 32)]
WIDTH = 64 << 10


def aligned(size):
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


def pointers(rows):
    return (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows))


def contenders(isal, matrix, groups, out):
    """For each name: what to do before a pass, and the pass's calls."""
    (n_out, n_in), width = matrix.shape, out.shape[1]
    tables = ctypes.create_string_buffer(32 * matrix.size)
    isal.ec_init_tables(n_in, n_out, matrix.tobytes(), tables)
    entries = {"ISA-L": isal.ec_encode_data}
    if "avx2" in _native.kernels():
        entries["ISA-L avx2"] = isal.ec_encode_data_avx2
    for name, encode in entries.items():
        encode = partial(encode, width, n_in, n_out, tables)
        yield name, None, [partial(encode, pointers(group), pointers(out)) for group in groups]
    calls = [partial(_native.multiply, matrix, [group], [out], width) for group in groups]
    for kernel in _native.kernels()[:-1] or ["portable"]:
        yield kernel, kernel, calls


def measure(isal, pool, shape, passes):
    (n_out, n_in), width = shape, WIDTH
    matrix = np.random.default_rng(1).integers(0, 256, (n_out, n_in), np.uint8)
    groups = pool[: len(pool) - len(pool) % (n_in * width)].reshape(-1, n_in, width)
    out = aligned(n_out * width).reshape(n_out, width)
    field = list(contenders(isal, matrix, groups, out))
    rates, answers = {name: [] for name, _, _ in field}, set()
    for _ in range(passes):
        for name, kernel, calls in field:
            if kernel:
                _native.select(kernel)
            out[:] = 0
            start = time.perf_counter()
            for call in calls:
                call()
            rates[name].append(len(calls) * out.size / (time.perf_counter() - start) / 1e6)
            answers.add(out.tobytes())
    if len(answers) != 1:
        sys.exit(f"the outputs differ for {shape}")
    return {name: statistics.median(each) for name, each in rates.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", type=int, default=1536, help="MiB of inputs (default 1536)")
    parser.add_argument("--passes", type=int, default=3, help="the median is reported")
    args = parser.parse_args()
    if not (library := ctypes.util.find_library("isal")):
        sys.exit("ISA-L is not installed: apt-get install libisal-dev")
    isal, pool, rng = ctypes.CDLL(library), aligned(args.pool << 20), np.random.default_rng(0)
    for mebibyte in pool.view(np.uint64).reshape(args.pool, -1):
        mebibyte[:] = rng.bit_generator.random_raw(len(mebibyte))

    for shape in SHAPES:
        rates = measure(isal, pool, shape, args.passes)
        print(f"{shape[0]} outputs from {shape[1]} inputs of {WIDTH >> 10} KiB")
        for name, rate in rates.items():
            ratios = [f"{rate / rates[peer]:.2f}x {peer}" for peer in rates if "ISA-L" in peer]
            print(f"  {name:12}{rate:7.0f} MB/s  ", "" if "ISA-L" in name else ", ".join(ratios))


if __name__ == "__main__":
    main()
