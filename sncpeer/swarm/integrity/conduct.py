"""Bounds on what one neighbour may say and send in vain."""

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.layout import Layout
from sncpeer.swarm.link import Link

_EARNED = 16  # messages, by each segment that a neighbour finishes
_ANY_TIME = (
    messages.KeepAlive,
    messages.Peers,
    messages.ChecksumRequest,
    messages.Checksums,
    messages.Trouble,
)
_SUBSCRIBED = (messages.Terms, messages.Unsubscribe, messages.Resubscribe)
_EXACT = (messages.Join, messages.Ask, messages.Stop, messages.Paid, messages.Pace, messages.Blame)


class Conduct:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._messages = 0.0  # a leaky bucket
        self._unsubscribes = 0
        self._useless = 0  # packets since its last innovative one
        self._useless_in: set[int] = set()  # and their segments

    def rest(self, seconds: float) -> None:
        self._messages = max(0.0, self._messages - seconds * limits.REQUESTS_PER_SECOND)

    def said(self, link: Link, message: Message) -> None:
        """Raises ProtocolError for a message that is one too many, or makes no sense now."""
        # Keep-alives pile up while we are not reading, and we ourselves asked for each `Paid`.
        self._messages += not isinstance(message, (messages.KeepAlive, messages.Paid))
        if isinstance(message, messages.Unsubscribe) and self._unsubscribes < self._layout.segments:
            self._unsubscribes += 1
            self._messages -= _EARNED
        if self._messages > limits.REQUEST_BURST:
            raise ProtocolError("it sends too many messages")
        if getattr(message, "segment", -1) >= self._layout.segments:
            raise ProtocolError("it named a segment that does not exist")
        if link.subscribed:
            in_turn = isinstance(message, _SUBSCRIBED) or (
                link.exact and isinstance(message, _EXACT)
            )
        else:
            in_turn = isinstance(message, messages.Subscribe)
        if not (in_turn or isinstance(message, _ANY_TIME)):
            raise ProtocolError(f"it sent {type(message).__name__} out of turn")

    def sent(self, segment: int, count: int, gained: int) -> bool:
        """Count packets. False once more have come in vain than either schedule would let go."""
        if gained:
            self._useless, self._useless_in = 0, set()
            return True
        code = self._layout.code
        self._useless += count
        if len(self._useless_in) <= 2 * limits.WINDOW:
            self._useless_in.add(segment)
        flood = self._useless > limits.WINDOW * (sum(code.sizes) + code.k)
        trickle = self._useless > code.k / 4 and len(self._useless_in) > limits.WINDOW + 1
        return not (flood or trickle)
