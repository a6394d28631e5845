"""Hashing content, on every core that the process may use."""

import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import count

from sncpeer import limits
from sncpeer.cores import usable_cores
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest, block_digest
from sncpeer.storage import zeros
from sncpeer.storage.read.content import CHUNK_BYTES, Content, OnBytes

_STRETCH_BYTES = 8 * limits.MIB  # that one thread reads in order, so that read-ahead still works
_BUFFER_BYTES = 128 * limits.MIB  # for all threads together


def good_blocks(
    content: Content, manifest: Manifest, blocks: Sequence[int], progress: OnBytes
) -> set[int]:
    """Those of the blocks that match the manifest."""
    good = set()

    def take(block: int, digest: bytes) -> None:
        if manifest.has_digest(block, digest):
            good.add(block)

    hash_blocks(content, manifest.layout, blocks, take, progress)
    return good


def verify(content: Content, manifest: Manifest, blocks: Sequence[int], progress: OnBytes) -> None:
    """Raise at the first of the blocks that does not match."""

    def take(block: int, digest: bytes) -> None:
        if not manifest.has_digest(block, digest):
            raise content.mismatch(manifest.layout.span(block))

    hash_blocks(content, manifest.layout, blocks, take, progress)


def hash_blocks(
    content: Content,
    layout: Layout,
    blocks: Sequence[int],
    take: Callable[[int, bytes], None],
    progress: OnBytes,
) -> int:
    """Give `take` each block's number and digest, in any order and from any thread.

    Returns the bytes in pages of zeros, within the blocks that have other bytes too.
    The first error, from reading, `take` or `progress`, stops every thread and is raised.
    """
    if not blocks:
        progress(0, 0)
        return 0
    size, step = layout.block_bytes, max(1, _STRETCH_BYTES // layout.block_bytes)
    starts, lock = count(0, step), threading.Lock()
    done, total = 0, (len(blocks) - 1) * size + len(layout.span(blocks[-1]))
    holes, zero_bytes = content.holes(layout, range(blocks[0], blocks[-1] + 1)), 0
    of_zeros = block_digest(memoryview(bytes(size))) if holes else b""

    def count_in(block: int, digest: bytes, zero_pages: int) -> None:
        nonlocal done, zero_bytes
        take(block, digest)
        with lock:
            done += len(layout.span(block))
            zero_bytes += zero_pages * zeros.PAGE_BYTES
            progress(done, total)

    def work() -> Iterator[None]:
        buffer = memoryview(bytearray(max(size, CHUNK_BYTES)))
        while True:
            with lock:
                first = next(starts)
            if not (stretch := blocks[first : first + step]):
                return
            for block in holes.intersection(stretch):
                count_in(block, of_zeros, 0)
            stored = [block for block in stretch if block not in holes]
            for block, data in content.blocks(layout, stored, buffer):
                data = data[: len(layout.span(block))]
                pages = zeros.zero_pages(data)
                zero_pages = 0 if pages is None or pages.all() else int(pages.sum())
                count_in(block, block_digest(data), zero_pages)
            yield

    progress(0, total)
    stretches = len(range(0, len(blocks), step))
    on_threads(work, min(usable_cores(), stretches, _BUFFER_BYTES // max(size, CHUNK_BYTES)))
    return zero_bytes


def on_threads(work: Callable[[], Iterator[None]], threads: int) -> None:
    """Run it on so many, this one included. The first error stops each at its next yield."""
    failures: list[BaseException] = []

    def run() -> None:
        try:
            any(failures for _ in work())
        except BaseException as error:
            failures.append(error)

    # Not a pool, whose threads would hold up the interpreter's exit on a disk that hangs.
    others = [
        threading.Thread(target=run, name="sncpeer-hash", daemon=True) for _ in range(threads - 1)
    ]
    for thread in others:
        thread.start()
    run()
    for thread in others:
        thread.join()
    if failures:
        raise failures[0]
