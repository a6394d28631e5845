#!/usr/bin/env python3
"""How fast one core searches an old copy, and in how much memory: `bench_search.py 1 10`, in GiB.

The old copy is a file in the page cache, as far as that holds it. Rates are of CPU time.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sncpeer.storage.reuse.rolling import NOWHERE, Search, sums_from_bytes, sums_of

WIDTH, CHUNK = 64 << 10, 8 << 20
KINDS = ("shifted", "unrelated", "repetitive")
COLUMNS = "old data", "GiB", "GB/s", "with reading", "read from disk", "packets found", "memory, MB"


def chunks(kind: str, count: int) -> Iterator[np.ndarray]:
    generator = np.random.SFC64(len(kind))
    for _ in range(count):
        data = generator.random_raw(CHUNK // 8).view(np.uint8)
        if kind == "repetitive":  # runs of a short pattern, each a little under two packets long
            runs = data.reshape(-1, 2 * WIDTH)
            runs[:, 64:] = np.tile(np.frombuffer(b"abcdefgh", np.uint8), (2 * WIDTH - 64) // 8)
        yield data


def measure(kind: str, gib: float, folder: str) -> str:
    count, sums = int(gib * (1 << 30)) // CHUNK, bytearray()
    with tempfile.TemporaryFile(dir=folder) as old:
        old.write(b"a header that is longer")
        for data in chunks(kind, count):
            old.write(data.data)
            sums += sums_of((data + (kind == "unrelated")).astype(np.uint8).reshape(-1, WIDTH))
        old.flush()
        os.fsync(old.fileno())
        began, wanted = time.process_time(), sums_from_bytes(bytes(sums))
        search, buffer = Search(wanted, WIDTH), memoryview(bytearray(CHUNK + 2 * WIDTH))
        reading, blocks = 0.0, resource.getrusage(resource.RUSAGE_SELF).ru_inblock
        for start in range(0, count * CHUNK, CHUNK):
            reading -= time.process_time()
            size = os.preadv(old.fileno(), [buffer], start)
            reading += time.process_time()
            search.look_in(buffer[:size], start)
        seconds = time.process_time() - began
    found = np.mean(search.places(wanted) != NOWHERE)
    usage, size = resource.getrusage(resource.RUSAGE_SELF), count * CHUNK
    rates = f"{size / (seconds - reading) / 1e9:.2f} | {size / seconds / 1e9:.2f}"
    uncached = (usage.ru_inblock - blocks) * 512 / size
    memory = usage.ru_maxrss / 1000
    return f"| {kind} | {gib:g} | {rates} | {uncached:.0%} | {found:.1%} | {memory:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="+", type=float, metavar="GIB")
    parser.add_argument("--kind", choices=KINDS)
    parser.add_argument("--work", default=tempfile.gettempdir(), metavar="DIR")
    options = parser.parse_args()
    if options.kind:
        print(measure(options.kind, options.sizes[0], options.work))
        return
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for kind in KINDS:
        for gib in options.sizes:  # each in a process of its own, for its peak of memory
            flags = "--kind", kind, "--work", options.work
            subprocess.run([sys.executable, Path(__file__), str(gib), *flags], check=True)


if __name__ == "__main__":
    main()
