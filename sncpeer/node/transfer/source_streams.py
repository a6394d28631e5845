"""The threads that read blocks from a URL, one for each request under way."""

import asyncio
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from functools import partial
from itertools import groupby
from threading import Lock, Thread

from sncpeer import limits
from sncpeer.coding.memory import BufferPool
from sncpeer.net.rate import RateLimit
from sncpeer.node.links.owner import OnError
from sncpeer.protocol.manifest import block_digest
from sncpeer.remote.pinned import Pinned
from sncpeer.remote.remote import Stopped
from sncpeer.storage.reuse.whole_files import WholeFiles
from sncpeer.swarm.encoder import Rows, flat
from sncpeer.swarm.peer import Peer


class BlockReader:
    """Its calls block."""

    def __init__(
        self, pinned: Pinned, local: WholeFiles | None, count: Callable[[int], None]
    ) -> None:
        """What is `local` is not asked of the source. `count` hears of all bytes that come."""
        self._pinned, self._local, self._count = pinned, local, count
        self._tree, self._layout = pinned.manifest.tree, pinned.manifest.layout

    def blocks(
        self, blocks: Sequence[int], blank: Callable[[], Rows]
    ) -> Iterator[tuple[int, Rows, bytes]]:
        """Each with its digest. Those that follow each other in one file take one request."""
        layout = self._layout
        for _, places in groupby(enumerate(blocks), lambda pair: pair[1] - pair[0]):
            run, rest = [block for _, block in places], memoryview(b"")
            with closing(
                self._chunks(layout.span(run[0]).start, layout.span(run[-1]).stop)
            ) as chunks:
                for block in run:
                    data, length, at = flat(rows := blank()), len(layout.span(block)), 0
                    while at < length:
                        rest = rest or memoryview(next(chunks))
                        count = min(len(rest), length - at)
                        data[at : at + count], rest, at = rest[:count], rest[count:], at + count
                    data[length:] = bytes(len(data) - length)
                    yield block, rows, block_digest(data[:length])
                next(chunks, None)  # to its end, so that the connection can be used again

    def _chunks(self, start: int, stop: int) -> Generator[bytes | bytearray, None, None]:
        for entry, offset, length in self._tree.pieces(start, stop):
            is_local = self._local and entry in self._local.found
            data = bytearray(length if is_local else 0)
            if self._local and is_local and self._local.read(entry, offset, memoryview(data)):
                yield data
                continue
            for chunk in self._pinned.remote.read(
                self._pinned.files[entry], offset, offset + length
            ):
                self._count(len(chunk))
                yield chunk


class SourceStreams:
    def __init__(
        self,
        pinned: Pinned,
        local: WholeFiles | None,
        peer: Peer,
        limit: RateLimit | None,
        failed: OnError,
    ) -> None:
        self._loop, self._peer, self._limit = asyncio.get_running_loop(), peer, limit
        self._reader, self._failed = BlockReader(pinned, local, self._count), failed
        layout = pinned.manifest.layout
        self._shape, self._buffers = (layout.code.block_size, layout.packet_bytes), BufferPool()
        self._lock = Lock()
        self.read_bytes = 0
        self.supplied: set[int] = set()
        self.is_stopped = False

    def read(self, blocks: list[int]) -> None:
        Thread(target=self._run, args=(blocks,), name="sncpeer-source", daemon=True).start()

    def _run(self, blocks: list[int]) -> None:
        assert self._peer.reader is not None
        try:
            for each in self._reader.blocks(blocks, self._take):
                self._tell(partial(self._supply, *each))
                later = blocks[blocks.index(each[0]) + 1 :]
                if later and not any(map(self._peer.reader.wants, later)):
                    break
        except Stopped:
            pass
        except Exception as error:
            self._tell(partial(self._failed, error))
        self._tell(partial(self._peer.read_ended, blocks))

    def _supply(self, block: int, rows: Rows, digest: bytes) -> None:
        if self._peer.reader and self._peer.reader.wants(block):
            self.supplied.add(block)
            self._peer.supply(block, rows, digest)

    def _take(self) -> Rows:
        with self._lock:
            self._buffers.trim(limits.MAX_SOURCE_STREAMS * math.prod(self._shape))
            return self._buffers.take(*self._shape)

    def _count(self, size: int) -> None:
        with self._lock:
            self.read_bytes += size
        if self.is_stopped:
            raise Stopped
        if self._limit:
            wait: Future[float] = Future()
            self._tell(lambda: wait.set_result(self._limit.reserve(size) if self._limit else 0))
            with suppress(TimeoutError):
                time.sleep(wait.result(limits.SILENCE_SECONDS))

    def _tell(self, action: Callable[[], object]) -> None:
        def call() -> None:
            try:
                if not self.is_stopped:
                    action()
            except Exception as error:
                self._failed(error)

        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(call)
