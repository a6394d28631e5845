"""One link at work: a task that reads frames, one that sends packets, and one that keeps watch.

Backpressure needs no queue. The sender asks the peer for packets only when the socket is about to
run dry, and the reader stops reading while the peer is behind with its own work.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.net.channel import Channel
from sncpeer.net.rate import RateLimit
from sncpeer.node.clock import Clock
from sncpeer.node.mixer import Mixer
from sncpeer.node.traffic import Traffic
from sncpeer.node.uplink import Uplink
from sncpeer.protocol import frames, messages, zeros
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Header
from sncpeer.swarm.holding.segment import Mix
from sncpeer.swarm.link import Link
from sncpeer.swarm.peer import Peer
from sncpeer.swarm.sending.outlet import FRAME_SECONDS

_UNSENT_SECONDS = 0.03  # of a link's rate, left with the kernel so that it never runs dry
_LIMITED_SECONDS = 0.05  # of an upload limit, in one frame: it goes at once and is paid for later


class Connection:
    def __init__(self, channel: Channel, traffic: Traffic, clock: Clock) -> None:
        self.channel = channel
        self.has_work = asyncio.Event()
        self._traffic = traffic
        self._clock = clock
        self._header = memoryview(bytearray(frames.HEADER_BYTES))
        self._chunks: Iterator[messages.ManifestChunk] | None = None  # once they are asked for
        self._under_way: set[int] = set()  # segments of which the channel may hold a view

    def send(self, message: Message) -> None:
        self.channel.write(frames.control_frame(message))

    def release(self, segment: int) -> None:
        if segment in self._under_way:
            self._under_way.clear()
            self.channel.copy_unsent()

    async def read_message(self) -> Message:
        """The next frame, where only a control message is acceptable."""
        await self.channel.read_into(self._header)
        return await self._read_control(Header.parse(self._header))

    async def download_manifest(
        self, manifest: bytearray, size: int, grew: Callable[[], None]
    ) -> None:
        """Add the rest to what earlier links have brought."""
        self.send(messages.ManifestRequest(start=len(manifest)))
        at = 0
        while len(manifest) < size:
            async with asyncio.timeout(limits.MANIFEST_CHUNK_SECONDS):
                while not isinstance(chunk := await self.read_message(), messages.ManifestChunk):
                    pass
            at = at if chunk.start is None else chunk.start
            least = min(limits.MANIFEST_CHUNK_BYTES, size - at)
            if at > len(manifest) or not 0 < least <= len(chunk.data) <= size - at:
                raise ProtocolError("its manifest has the wrong length")
            if chunk.start is not None and at != len(manifest):
                raise ProtocolError("its manifest is out of order")
            manifest += chunk.data[len(manifest) - at :]
            at += len(chunk.data)
            grew()

    async def receive(self, peer: Peer, link: Link, manifest: bytes, worked: asyncio.Event) -> None:
        channel, layout = self.channel, peer.layout
        while True:
            await channel.read_into(self._header)
            header = Header.parse(self._header)
            if header.kind != frames.CONTROL:
                size = header.body_bytes(layout)
                while peer.must_wait(header.value):
                    worked.clear()
                    await worked.wait()
                body = peer.place(link, header) or np.empty(size, np.uint8).data
                if header.kind == frames.SPARSE:
                    size = await self._read_sparse(body)
                else:
                    await channel.read_into(body)
                self._traffic.received += frames.HEADER_BYTES + size
                peer.receive_data(link, header.data(body, layout))
                del body  # it would keep a segment in memory while the link waits
                continue
            message = await self._read_control(header)
            if isinstance(message, messages.ManifestRequest) and self._chunks is None:
                self._chunks = _chunks(manifest, message.start)
                self.has_work.set()
            else:
                peer.receive(link, message)

    async def transmit(
        self, peer: Peer, link: Link, upload: RateLimit | None, uplink: Uplink, mixer: Mixer
    ) -> None:
        channel, packet_bytes, now = self.channel, peer.layout.packet_bytes, self._clock.now
        most = (
            max(1, int(upload.rate * _LIMITED_SECONDS / packet_bytes)) if upload else limits.MAX_K
        )
        paid_at = 0.0

        def spend(size: int) -> None:
            nonlocal paid_at
            self._traffic.sent += size
            if upload:
                paid_at = upload.spend(size)

        async def fill(idle_since: float, waited: float) -> float:
            """Short frames go together, or a link that is behind would never catch up.

            Returns how long they should take.
            """
            filled = seconds = 0.0
            while filled < 1 / 2 and self.has_work.is_set():
                outgoing = peer.next_packets(link, idle_since, most, waited)
                if outgoing is None or outgoing.last:
                    self.has_work.clear()
                if outgoing is None:
                    break
                packets, rate = outgoing.packets, outgoing.rate
                filled += outgoing.fill
                seconds += packets.count / rate if rate else FRAME_SECONDS
                channel.keep_unsent(int(rate * packet_bytes * _UNSENT_SECONDS))
                if isinstance(packets, Mix):
                    spend(outgoing.frame_bytes(packet_bytes))
                    frame = frames.data_frame(outgoing.data(await mixer.mix(packets)))
                else:
                    frame = frames.data_frame(outgoing.data(packets), sparse=link.exact)
                    spend(sum(map(len, frame)))
                    self._under_way.add(outgoing.segment)
                channel.write(*frame)
            return min(seconds, FRAME_SECONDS)

        while await self.has_work.wait():
            await channel.writable()
            self._under_way.clear()
            # A frame takes until it has gone, and until the rate limit has been paid for it.
            idle_since = self._clock.at(max(channel.drained_at, paid_at))
            if upload:
                await upload.turn()
            if self._chunks and (chunk := next(self._chunks, None)):
                self.send(chunk)
                if upload:
                    upload.spend(len(chunk.data))
            elif peer.complete or link.holder or not channel.is_queueing():
                await fill(idle_since, 0)
            else:
                wanted_at = now()
                async with uplink.turn():
                    # A slow receiver must not keep the others waiting.
                    if seconds := await fill(idle_since, now() - wanted_at):
                        with suppress(TimeoutError):
                            async with asyncio.timeout(2 * seconds * uplink.share):
                                await channel.writable()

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


def _chunks(manifest: bytes, start: int | None) -> Iterator[messages.ManifestChunk]:
    step = limits.MANIFEST_CHUNK_BYTES_V1 if start is None else limits.MANIFEST_CHUNK_BYTES
    for at in range(start or 0, len(manifest), step):
        yield messages.ManifestChunk(
            data=manifest[at : at + step], start=None if start is None else at
        )
