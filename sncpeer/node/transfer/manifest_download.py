"""Getting the manifest from all links at once, so that a slow one holds nobody up.

Each link is asked for a range that no other is working on, and for a longer one each time. When
none is left, it is asked for what another has yet to deliver.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor

from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.node.links.connection import Connection
from sncpeer.protocol.layout import ceil_div
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.messages import ManifestChunk, ManifestRequest
from sncpeer.protocol.swarm_id import SwarmId

_CHUNK = limits.MANIFEST_CHUNK_BYTES
_GROWTH = 4  # chunks in a link's first range, and the factor to each next


class _Attempt:
    """The chunks that have come so far, and from whom."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.chunks: dict[int, bytes] = {}
        self.have = bytearray(ceil_div(size, _CHUNK))
        self.senders: set[bytes] = set()
        self.asked = 0  # the chunks before this one have been asked of somebody

    def next_range(self, length: int) -> range:
        first = self.have.find(0, self.asked)
        if first < 0:
            first = self.have.find(0)
        stop = self.have.find(1, first, first + length)
        stop = min(first + length, len(self.have)) if stop < 0 else stop
        self.asked = max(self.asked, stop)
        return range(first, stop)

    def add(self, start: int, data: bytes, sender: bytes) -> None:
        stop = start + len(data)
        if not start < stop <= self.size or (stop % _CHUNK and stop != self.size):
            raise ProtocolError("its manifest has the wrong length")
        for at in range(start, stop, _CHUNK):
            if not self.have[at // _CHUNK]:
                self.chunks[at] = data[at - start : at - start + _CHUNK]
                self.have[at // _CHUNK] = 1
                self.senders.add(sender)


class ManifestDownload:
    def __init__(self, swarm_id: SwarmId, workers: Executor, grew: Callable[[], None]) -> None:
        self._id = swarm_id
        self._workers = workers
        self._grew = grew
        self._shared: _Attempt | None = _Attempt(swarm_id.manifest_bytes)
        self._turn = asyncio.Lock()
        self._manifest: Manifest | None = None

    async def run(self, connection: Connection, peer_id: bytes, has_ranges: bool) -> Manifest:
        """Take part with one link, until the manifest is there."""
        if attempt := self._shared:
            await _receive(attempt, connection, peer_id, has_ranges, self._grew)
        async with self._turn:
            if attempt and attempt is self._shared:
                self._shared = None
                await self._decode(attempt, peer_id)
            if not self._manifest:
                # One of several links has lied. To tell which, each now brings all of it in turn.
                if attempt and not has_ranges:
                    raise ConnectionError("its manifest may not be the id's")
                attempt = _Attempt(self._id.manifest_bytes)
                await _receive(attempt, connection, peer_id, has_ranges, self._grew)
                await self._decode(attempt, peer_id)
        assert self._manifest is not None
        return self._manifest

    async def _decode(self, attempt: _Attempt, peer_id: bytes) -> None:
        def decode() -> Manifest | None:
            data = b"".join([attempt.chunks.pop(at) for at in sorted(attempt.chunks)])
            return Manifest.decode(data) if blake3(data).digest() == self._id.digest else None

        self._manifest = await asyncio.get_running_loop().run_in_executor(self._workers, decode)
        if not self._manifest and attempt.senders == {peer_id}:
            raise ProtocolError("its manifest is not the id's")


async def _receive(
    attempt: _Attempt,
    connection: Connection,
    peer_id: bytes,
    has_ranges: bool,
    grew: Callable[[], None],
) -> None:
    """A link without ranges is asked once, and sends all from there to the end."""
    length = 1
    while 0 in attempt.have:
        length *= _GROWTH
        at, stop = attempt.have.find(0) * _CHUNK, attempt.size
        if has_ranges:
            wanted = attempt.next_range(length)
            at, stop = wanted.start * _CHUNK, min(wanted.stop * _CHUNK, attempt.size)
        connection.send(ManifestRequest(start=at, stop=stop if has_ranges else None))
        unplaced = 0  # 0.1 sends it all, and does not say where a chunk belongs
        while at < stop and 0 in attempt.have:
            async with asyncio.timeout(limits.MANIFEST_CHUNK_SECONDS):
                while not _is_awaited(chunk := await connection.read_message(), at):
                    if 0 not in attempt.have:
                        return
            assert isinstance(chunk, ManifestChunk)
            at = unplaced if chunk.start is None else at
            attempt.add(at, chunk.data, peer_id)
            at = unplaced = at + len(chunk.data)
            grew()


def _is_awaited(message: object, start: int) -> bool:
    """Others are left over from a range that another link has completed."""
    return isinstance(message, ManifestChunk) and message.start in (None, start)
