"""One link at work: a task that reads frames, one that sends packets, and one that keeps watch.

Backpressure needs no queue. The peer hands over one frame at a time, and the next when the socket
is about to run dry. The reader stops reading while the peer has no room for what comes unasked.
"""

import asyncio
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from sncpeer import limits
from sncpeer.net.channel import Channel
from sncpeer.net.rate import RateLimit
from sncpeer.node.clock import Clock
from sncpeer.node.traffic import Traffic
from sncpeer.protocol import frames, messages, zeros
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Header
from sncpeer.swarm.holding.encoder import Mix, Outgoing
from sncpeer.swarm.link import Link
from sncpeer.swarm.peer import Peer

_LIMITED_SECONDS = 0.05  # of an upload limit, in one write: it goes at once and is paid for later
_SMALL_MIX = 4 * limits.MIB  # multiplications, which take less time than to hand them to a thread


class Connection:
    def __init__(self, channel: Channel, traffic: Traffic, clock: Clock) -> None:
        self.channel = channel
        self._traffic = traffic
        self._clock = clock
        self._header = memoryview(bytearray(frames.HEADER_BYTES))
        self._has_work = asyncio.Event()
        self._peer: Peer | None = None  # while a frame of packets is being read for it
        self._counted = 0  # of the channel's bytes, when it was last told of that
        self._frame: Outgoing | None = None
        self._chunks: Iterator[messages.ManifestChunk] | None = None  # once they are asked for
        self._behind: bytearray | None = None  # messages that wait for a frame to be written

    def send(self, message: Message) -> None:
        frame = frames.control_frame(message)
        if self._behind is None:
            self.channel.write(frame)
        elif len(self._behind) > limits.MAX_BACKLOG_BYTES:
            self.channel.close("it asks for more than it reads")
        else:
            self._behind += frame

    def transmit(self, frame: Outgoing) -> None:
        self._frame = frame
        self._has_work.set()

    async def read_message(self) -> Message:
        """The next frame, where only a control message is acceptable."""
        await self.channel.read_into(self._header)
        return await self._read_control(Header.parse(self._header))

    async def receive(self, peer: Peer, link: Link, manifest: bytes, worked: asyncio.Event) -> None:
        channel, layout = self.channel, peer.layout
        while True:
            await channel.read_into(self._header)
            header = Header.parse(self._header)
            if header.kind != frames.CONTROL:
                size = header.body_bytes(layout)
                while peer.must_wait(link, header.value):
                    worked.clear()
                    await worked.wait()
                body = peer.buffer_for(header) or np.empty(size, np.uint8).data
                self._peer, self._counted = peer, channel.received
                if header.kind == frames.SPARSE:
                    size = await self._read_sparse(body)
                else:
                    await channel.read_into(body)
                self._peer = None
                self._traffic.received += frames.HEADER_BYTES + size
                peer.receive_data(link, header.data(body, layout))
                del body  # it would keep a block in memory while the link waits
                continue
            message = await self._read_control(header)
            may_ask = link.informed or self._chunks is None
            if isinstance(message, messages.ManifestRequest) and may_ask:
                self._chunks = _chunks(manifest, message.start, message.stop)
                self._has_work.set()
            else:
                peer.receive(link, message)

    async def serve(
        self, peer: Peer, link: Link, upload: RateLimit | None, workers: Executor
    ) -> None:
        """Send the peer's frames, and the manifest if that is asked for."""
        while await self._has_work.wait():
            if self._frame:
                await self._send_frame(link, upload, workers)
                await self.channel.writable()
                peer.drained(link)
            elif self._chunks and (chunk := next(self._chunks, None)):
                await self._write(frames.control_frame(chunk), None, upload)
                await self.channel.writable()
            else:
                self._has_work.clear()

    async def _send_frame(self, link: Link, upload: RateLimit | None, workers: Executor) -> None:
        frame, self._frame = self._frame, None
        assert frame is not None
        mix = frame.packets
        if isinstance(mix, Mix) and len(mix.weights) * mix.width > _SMALL_MIX:
            data = await asyncio.get_running_loop().run_in_executor(workers, frame.data)
        else:
            data = frame.data()
        head, payloads = frames.data_frame(data, sparse=link.informed)
        # What the kernel still holds must cover the time that it takes to make the next frame.
        self.channel.keep_unsent(len(payloads) // 2)
        await self._write(head, payloads, upload)
        self._traffic.sent += len(head) + len(payloads)

    async def _write(self, head: bytes, body: memoryview | None, upload: RateLimit | None) -> None:
        if upload is None:
            self.channel.write(head, body)
            return
        body, step = body or memoryview(b""), max(limits.KIB, int(upload.rate * _LIMITED_SECONDS))
        for at in range(0, len(body) or 1, step):
            await upload.turn()
            upload.spend(len(head) + len(body[at : at + step]))
            self.channel.write(head, body[at : at + step])
            head, self._behind = b"", self._behind or bytearray()
        behind, self._behind = self._behind, None
        if behind:
            self.channel.write(bytes(behind))

    async def watch(
        self, period: float = limits.KEEPALIVE_SECONDS, silence: float = limits.SILENCE_SECONDS
    ) -> None:
        """Keep a quiet link alive, and give up on a silent one.

        Silence is counted in looks, not by the clock, so time that we spent frozen is not in it.
        """
        channel, sent, received, silent = self.channel, 0, 0, 0.0
        while silent < silence:
            await self._clock.next(period)
            if channel.sent == sent and not channel.is_sending():
                self.send(messages.KeepAlive())
            if self._peer and channel.received >= self._counted + self._peer.layout.packet_bytes:
                self._counted = channel.received
                self._peer.arriving()
            heard = channel.received != received or not channel.starved
            silent = 0 if heard else silent + period
            sent, received = channel.sent, channel.received
        raise TimeoutError

    async def _read_sparse(self, body: memoryview) -> int:
        """Returns how many bytes it took to fill the body."""
        bits = memoryview(bytearray(frames.map_bytes(len(body))))
        await self._read_any(bits)
        pages, size = frames.read_map(bits, len(body))
        packed = np.empty(size, np.uint8).data
        await self._read_any(packed)
        zeros.unpack(packed, pages, body)
        return len(bits) + size

    async def _read_any(self, view: memoryview) -> None:
        if view:
            await self.channel.read_into(view)

    async def _read_control(self, header: Header) -> Message:
        body = memoryview(bytearray(header.body_bytes(None)))
        await self.channel.read_into(body)
        return messages.decode(body)


def _chunks(
    manifest: bytes, start: int | None, stop: int | None
) -> Iterator[messages.ManifestChunk]:
    step = limits.MANIFEST_CHUNK_BYTES_V1 if start is None else limits.MANIFEST_CHUNK_BYTES
    for at in range(start or 0, min(stop or len(manifest), len(manifest)), step):
        yield messages.ManifestChunk(
            data=manifest[at : at + step], start=None if start is None else at
        )
