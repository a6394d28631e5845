"""A link that carries control messages, and makes sure that its other end is still there."""

from sncpeer.net.tls_socket import TlsSocket
from sncpeer.node.clock import Clock
from sncpeer.protocol import frames, messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Header


class Connection:
    def __init__(self, tls: TlsSocket, clock: Clock, keepalive: float, silence: float) -> None:
        """It sends something every `keepalive` seconds, and gives up after `silence`."""
        self.keepalive, self.silence = keepalive, silence
        self.tls = tls
        self._clock = clock
        self._header = memoryview(bytearray(frames.HEADER_BYTES))

    def send(self, message: Message) -> None:
        self.tls.write(frames.control_frame(message))

    async def read_message(self) -> Message:
        """The next frame, where only a control message is acceptable."""
        await self.tls.read_into(self._header)
        body = memoryview(bytearray(Header.parse(self._header).body_bytes(None)))
        await self.tls.read_into(body)
        return messages.decode(body)

    def stop(self) -> None:
        """The link has closed, so let go of whatever was under way."""

    async def watch(self) -> None:
        """Keep a quiet link alive, and raise TimeoutError for a silent one.

        Silence is counted in checks, not by the clock, so time that we spent frozen is not in it.
        """
        tls, sent, received, silent = self.tls, 0, 0, 0.0
        while silent < self.silence:
            await self._clock.next(self.keepalive)
            if tls.sent == sent and not tls.is_sending():
                self.send(messages.KeepAlive())
            self._check_progress()
            heard = tls.received != received or not tls.starved
            silent = 0 if heard else silent + self.keepalive
            sent, received = tls.sent, tls.received
        raise TimeoutError

    def _check_progress(self) -> None:
        """Called with each check for silence."""
