"""A link that carries packets too, between its socket and a `Peer`.

Backpressure needs no queue. The peer hands over one frame at a time, and the next when the socket
is about to run dry. Reading stops while the peer has no room for what comes unasked.

Each direction is a generator, which yields False when it must wait. It has then arranged to be
resumed by a callback, which costs far less than a turn of a task.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sncpeer import limits
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.node.links.connection import Connection
from sncpeer.node.links.host import Host
from sncpeer.protocol import frames, messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Data, Header
from sncpeer.protocol.reasons import Reason
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Mix, Outgoing
from sncpeer.swarm.link import Link
from sncpeer.swarm.peer import Peer

_LIMITED_SECONDS = 0.05  # of an upload limit, in one write
_SMALL_MIX = 4 * limits.MIB  # multiplications, which take less time than to hand them to a thread

_Steps = Iterator[bool]
_OnIndexRequest = Callable[[Connection, messages.IndexRequest], None]


@dataclass(slots=True)
class Traffic:
    """Bytes of data frames on all of a swarm's links, with their headers and coefficients."""

    sent: int = 0
    received: int = 0


class SwarmConnection(Connection):
    def __init__(self, tls: TlsSocket, host: Host, driver: Driver, traffic: Traffic) -> None:
        super().__init__(tls, host.clock, limits.KEEPALIVE_SECONDS, limits.SILENCE_SECONDS)
        self._loop = asyncio.get_running_loop()
        self._upload, self._driver, self._traffic = host.upload, driver, traffic
        self._reading: _Steps = iter(())
        self._writing: _Steps = iter(())
        self._failed: Callable[[BaseException], None] = lambda _: None
        self._lacks_room = self._is_idle = False
        self._receiver: Peer | None = None  # while a frame of packets is being read for it
        self._counted = 0  # of the socket's bytes, when the peer was last told that some came
        self._frame: Outgoing | None = None
        self._chunks: Iterator[messages.ManifestChunk] | None = None  # once they are asked for
        self._behind: bytearray | None = None  # messages that wait for a frame to be written

    def start(
        self,
        peer: Peer,
        link: Link,
        manifest: bytes,
        index: _OnIndexRequest,
        failed: Callable[[BaseException], None],
    ) -> None:
        self._reading = self._read(peer, link, manifest, index)
        self._writing = self._write(peer, link)
        self._failed = failed
        self._write_on()
        self._read_on()

    def stop(self) -> None:
        self._reading = self._writing = iter(())
        self._frame = self._receiver = None

    def send(self, message: Message) -> None:
        if self._behind is None:
            super().send(message)
        elif len(self._behind) > limits.MAX_BACKLOG_BYTES:
            self.tls.close(Reason("it asks for more than it reads"))
        else:
            self._behind += frames.control_frame(message)

    def transmit(self, frame: Outgoing) -> None:
        self._frame = frame
        self._wake_writer()

    def check_room(self) -> None:
        """The peer may have room for packets that it had none for."""
        if self._lacks_room:
            self._lacks_room = False
            self._read_on()

    def _read_on(self) -> None:
        self._resume(self._reading)

    def _write_on(self) -> None:
        self._resume(self._writing)

    def _resume(self, steps: _Steps) -> None:
        try:
            all(steps)
        except Exception as error:
            self._failed(error)

    # Reading.

    def _read(self, peer: Peer, link: Link, manifest: bytes, index: _OnIndexRequest) -> _Steps:
        read = partial(self.tls.read, then=self._read_on)
        while True:
            yield read(self._header)
            header = Header.parse(self._header)
            if header.kind != frames.CONTROL:
                yield from self._read_packets(peer, link, header)
                continue
            body = memoryview(bytearray(header.body_bytes(None)))
            yield read(body)
            message, may_ask = messages.decode(body), link.informed or self._chunks is None
            if isinstance(message, messages.ManifestRequest) and may_ask:
                self._chunks = _chunks(manifest, message.start, message.stop)
                self._wake_writer()
            elif isinstance(message, messages.IndexRequest) and not link.ready:
                index(self, message)
            else:
                peer.receive(link, message)

    def _read_packets(self, peer: Peer, link: Link, header: Header) -> _Steps:
        if header.lacks_packing:
            yield self.tls.read(number := self._header[: frames.PACKING_BYTES], self._read_on)
            header = header.with_packing(number, peer.layout)
        size = header.body_bytes(peer.layout)
        while peer.must_wait(link, header.value):
            self._lacks_room = True
            yield False
        body = peer.buffer_for(header) or np.empty(size, np.uint8).data
        self._receiver, self._counted = peer, self.tls.received
        yield self.tls.read(body, self._read_on)
        self._receiver = None
        self._traffic.received += (
            frames.HEADER_BYTES + frames.PACKING_BYTES * bool(header.packing) + size
        )
        peer.receive_data(link, header.data(body, peer.layout))

    def _check_progress(self) -> None:
        peer = self._receiver
        if peer and self.tls.received >= self._counted + peer.layout.packet_bytes:
            self._counted = self.tls.received
            peer.arriving()

    # Writing.

    def _wake_writer(self) -> None:
        if self._is_idle:
            self._is_idle = False
            self._loop.call_soon(self._write_on)

    def _write(self, peer: Peer, link: Link) -> _Steps:
        """Send the peer's frames, and the manifest if that is asked for."""
        while True:
            if self._frame:
                yield from self._write_packets()
                yield self.tls.when_drained(self._write_on)
                peer.drained(link)
            elif self._chunks and (chunk := next(self._chunks, None)):
                yield from self._write_within_limit(frames.control_frame(chunk), memoryview(b""))
                yield self.tls.when_drained(self._write_on)
            else:
                self._is_idle = True
                yield False

    def _write_packets(self) -> _Steps:
        frame, self._frame = self._frame, None
        assert frame is not None
        mix, made = frame.packets, list[Data]()

        def computed(data: Data) -> None:
            made.append(data)
            self._write_on()

        if isinstance(mix, Mix) and len(mix.weights) * mix.width > _SMALL_MIX:
            self._driver.work(frame.data, computed)
            yield False
        head, payloads = frames.data_frame(made.pop() if made else frame.data())
        # What the kernel still holds must cover the time that it takes to make the next frame.
        self.tls.keep_unsent(len(payloads) // 2)
        yield from self._write_within_limit(head, payloads)
        self._traffic.sent += len(head) + len(payloads)

    def _write_within_limit(self, head: bytes, body: memoryview) -> _Steps:
        if self._upload is None:
            self.tls.write(head, body)
            return
        step = max(limits.KIB, int(self._upload.rate * _LIMITED_SECONDS))
        for part in (body[at : at + step] for at in range(0, len(body) or 1, step)):
            self._loop.call_later(self._upload.reserve(len(head) + len(part)), self._write_on)
            yield False
            self.tls.write(head, part)
            head, self._behind = b"", self._behind or bytearray()
        behind, self._behind = self._behind, None
        if behind:
            self.tls.write(bytes(behind))


def _chunks(
    manifest: bytes, start: int | None, stop: int | None
) -> Iterator[messages.ManifestChunk]:
    step = limits.MANIFEST_CHUNK_BYTES_V1 if start is None else limits.MANIFEST_CHUNK_BYTES
    for at in range(start or 0, min(stop or len(manifest), len(manifest)), step):
        yield messages.ManifestChunk(
            data=manifest[at : at + step], start=None if start is None else at
        )
