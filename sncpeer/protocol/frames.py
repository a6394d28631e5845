"""Framing: a fixed header, then a control message or a burst of packets.

A header is checked in full before its body is read, so a neighbour can never make us allocate more
than the limits allow.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.errors import ProtocolError
from sncpeer.protocol import messages
from sncpeer.protocol.fields import Message
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.packing import PLAIN, is_possible

_HEADER = struct.Struct(">BBHHHI")
HEADER_BYTES = _HEADER.size
PACKING_BYTES = 8  # that follow the header of a packed frame
CONTROL, CODED, UNCODED = 0, 1, 2
_PACKED = 4  # added to the kind
_FIRST_HAND, _CHECKED, _DRY = 1, 2, 4
_PROGRESS_SHIFT, MAX_PROGRESS = 3, 31


@dataclass(slots=True)
class Data:
    segment: int
    burst: Burst
    first_hand: bool = False  # dealt by a holder to this receiver and to nobody else
    checked: bool = False  # mixed only from packets that the sender verified or checked
    dry: bool = False  # on an informed link: the sender has no other order waiting
    # On a blind link, if not 0: the sender wants nothing before `segment` - WINDOW + `progress`.
    progress: int = 0
    packing: int = PLAIN


class Header(NamedTuple):
    kind: int
    flags: int
    class_index: int
    packets: int
    first: int
    value: int  # a data frame's segment, or a control frame's length
    packing: int = PLAIN

    @classmethod
    def parse(cls, data: bytes | memoryview) -> "Header":
        return cls(*_HEADER.unpack(data))

    @property
    def lacks_packing(self) -> bool:
        return self.kind in (_PACKED + CODED, _PACKED + UNCODED)

    def with_packing(self, data: bytes | memoryview, layout: Layout) -> "Header":
        if not is_possible(number := int.from_bytes(data), layout.packet_bytes):
            raise ProtocolError("a frame has a packing that cannot be")
        return self._replace(kind=self.kind - _PACKED, packing=number)

    def body_bytes(self, layout: Layout | None) -> int:
        """The length of what follows. `layout` is None while no data frame is acceptable."""
        if self.kind == CONTROL:
            if self.value > limits.MAX_CONTROL_BYTES:
                raise ProtocolError("a control frame is too long")
            return self.value
        if self.kind not in (CODED, UNCODED) or layout is None:
            raise ProtocolError("a frame is of an unexpected kind")
        sizes = layout.code.sizes
        if self.value >= layout.segments or self.class_index >= len(sizes):
            raise ProtocolError("a frame names a segment or class that does not exist")
        size = sizes[self.class_index]
        most = max_burst(layout, self.class_index) if self.kind == CODED else max_run(layout)
        if not 0 < self.packets <= min(size - self.first, most):
            raise ProtocolError("a frame has too many packets, or none")
        return self.packets * (layout.width(self.packing) + (size if self.kind == CODED else 0))

    def data(self, body: memoryview, layout: Layout) -> Data:
        """The data frame with this header. Its payloads are a view of `body`."""
        split = len(body) - self.packets * layout.width(self.packing)
        coefficients = bytes(body[:split]) if self.kind == CODED else None
        burst = Burst(self.class_index, self.packets, coefficients, body[split:], self.first)
        first_hand, checked = bool(self.flags & _FIRST_HAND), bool(self.flags & _CHECKED)
        dry, progress = bool(self.flags & _DRY), self.flags >> _PROGRESS_SHIFT
        return Data(self.value, burst, first_hand, checked, dry, progress, self.packing)


def max_burst(layout: Layout, class_index: int) -> int:
    """The most packets of a class that one frame may carry."""
    return limits.MAX_BURST_BYTES // max(layout.packet_bytes, layout.code.sizes[class_index])


def max_run(layout: Layout) -> int:
    """The most uncoded packets in one frame, on an informed link."""
    return limits.MAX_RUN_BYTES // layout.packet_bytes


def control_frame(message: Message) -> bytes:
    body = messages.encode(message)
    return _HEADER.pack(CONTROL, 0, 0, 0, 0, len(body)) + body


def data_frame(data: Data) -> tuple[bytes, memoryview]:
    """The frame in two parts, so that the payloads need no copy."""
    burst = data.burst
    kind, head = (UNCODED, b"") if burst.coefficients is None else (CODED, burst.coefficients)
    if data.packing:
        kind, head = kind + _PACKED, data.packing.to_bytes(PACKING_BYTES) + head
    flags = _FIRST_HAND * data.first_hand | _CHECKED * data.checked | _DRY * data.dry
    flags |= data.progress << _PROGRESS_SHIFT
    header = _HEADER.pack(kind, flags, burst.class_index, burst.count, burst.first, data.segment)
    return header + head, burst.payloads
