"""Bounds on what one neighbour may say and send in vain."""

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.layout import Layout

_EARNED = 16  # messages, by each segment that a neighbour finishes
# Keep-alives pile up while we are not reading, and the others come as fast as the link is.
_UNCOUNTED = (
    messages.KeepAlive,
    messages.Update,
    messages.ManifestChunk,
    messages.Index,
    messages.Claims,
)
_ANY_TIME = (
    messages.KeepAlive,
    messages.Peers,
    messages.ChecksumRequest,
    messages.Checksums,
    messages.Trouble,
    messages.Claims,
    messages.ManifestChunk,  # another link has been quicker with it
    messages.Index,  # likewise
)
# By whether the link is informed, and whether the neighbour has subscribed.
_IN_TURN: dict[tuple[bool, bool], tuple[type[Message], ...]] = {
    (False, False): (messages.Subscribe,),
    (False, True): (messages.Terms, messages.Unsubscribe, messages.Resubscribe),
    (True, False): (messages.Blocks, messages.Subscribe),
    (True, True): (messages.Update, messages.Suspects, messages.Resubscribe),
}


class AbuseLimits:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._messages = 0.0  # a leaky bucket
        self._finished = 0  # segments that have earned messages
        self._useless = 0  # packets since its last innovative one

    def rest(self, seconds: float) -> None:
        self._messages = max(0.0, self._messages - seconds * limits.REQUESTS_PER_SECOND)

    def said(self, message: Message, informed: bool, subscribed: bool) -> None:
        """Raises ProtocolError for a message that is one too many, or makes no sense now."""
        if not isinstance(message, _IN_TURN[informed, subscribed] + _ANY_TIME):
            raise ProtocolError(f"it sent {type(message).__name__} out of turn")
        if isinstance(message, _UNCOUNTED):
            return
        self._messages += 1
        earns = isinstance(message, (messages.Unsubscribe, messages.ChecksumRequest))
        if earns and self._finished < 2 * self._layout.segments:
            self._finished += 1
            self._messages -= _EARNED
        if self._messages > limits.REQUEST_BURST:
            raise ProtocolError("it sends too many messages")
        if getattr(message, "segment", -1) >= self._layout.segments:
            raise ProtocolError("it named a segment that does not exist")

    def sent(self, count: int, gained: int, ordered: bool) -> bool:
        """Count packets. False once more have come in vain than its schedule would let go."""
        if gained:
            self._useless = 0
            return True
        code = self._layout.code
        self._useless += count
        if ordered:
            return self._useless <= max(code.k / 4, 8 * count)
        return self._useless <= 2 * limits.WINDOW * (sum(code.sizes) + code.k)
