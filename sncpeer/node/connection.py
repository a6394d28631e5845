"""A link that carries control messages, and makes sure that its other end is still there."""

from sncpeer import limits
from sncpeer.net.channel import Channel
from sncpeer.node.clock import Clock
from sncpeer.protocol import frames, messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.frames import Header


class Connection:
    def __init__(self, channel: Channel, clock: Clock) -> None:
        self.channel = channel
        self._clock = clock
        self._header = memoryview(bytearray(frames.HEADER_BYTES))

    def send(self, message: Message) -> None:
        self.channel.write(frames.control_frame(message))

    async def read_message(self) -> Message:
        """The next frame, where only a control message is acceptable."""
        await self.channel.read_into(self._header)
        body = memoryview(bytearray(Header.parse(self._header).body_bytes(None)))
        await self.channel.read_into(body)
        return messages.decode(body)

    async def watch(
        self, period: float = limits.KEEPALIVE_SECONDS, silence: float = limits.SILENCE_SECONDS
    ) -> None:
        """Keep a quiet link alive, and raise TimeoutError for a silent one.

        Silence is counted in checks, not by the clock, so time that we spent frozen is not in it.
        """
        channel, sent, received, silent = self.channel, 0, 0, 0.0
        while silent < silence:
            await self._clock.next(period)
            if channel.sent == sent and not channel.is_sending():
                self.send(messages.KeepAlive())
            self._check_progress()
            heard = channel.received != received or not channel.starved
            silent = 0 if heard else silent + period
            sent, received = channel.sent, channel.received
        raise TimeoutError

    def _check_progress(self) -> None:
        """Called with each check for silence."""
