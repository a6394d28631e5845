"""A block's *packing*: the form in which it travels.

Mixes do not compress, so a block is compressed before it is coded. The result is cut into as many
packets as the block has, only narrower. Ranks and orders therefore count as they do for any block.

Packets of two packings must never be mixed, and two versions of zstd may give different bytes. So
a packing's number names its width, its method and a digest of its bytes. An order has such a
number, or else a *wish*, which leaves the choice to the sender.
"""

from collections.abc import Callable
from typing import Final, Literal, NamedTuple, Protocol

from sncpeer import limits
from sncpeer.gf.reference import Matrix

PLAIN = 0  # the block's own bytes, both as a packing and as a method
# Wishes: compress it if that is quicker; if that is shorter; the same, and I have its base.
QUICKEST, SHORTEST, FROM_BASE = 1, 2, 3
# A method is the number of byte planes, plus DELTA if the base was subtracted first.
PLANES, DELTA = (1, 2, 4), 8
METHODS = (*PLANES, *(DELTA + planes for planes in PLANES))
Mode = Literal["auto", "always", "never"]  # whether a peer compresses
AUTO: Final = "auto"
ALWAYS: Final = "always"
NEVER: Final = "never"
_METHOD_SHIFT, _TAG_SHIFT, TAG_BITS = 12, 16, 47


class Packed(NamedTuple):
    packing: int
    rows: Matrix


class Codec(Protocol):
    """Any thread may call it. A `base` is the block as an earlier version had it."""

    def choose(self, block: int, rows: Matrix, base: Matrix | None, rate: float) -> int:
        """The method to use on a link of so many bytes a second. It takes only a moment."""

    def pack(self, block: int, rows: Matrix, base: Matrix | None, method: int) -> Packed | None:
        """None if the packets would be no narrower."""

    def unpack(self, packed: Packed, base: Matrix | None, into: Matrix) -> bool:
        """False if it is corrupt."""

    def is_intact(self, packed: Packed) -> bool:
        """Whether its bytes are those that its packing names."""


CpuClock = Callable[[], float]


def packing_of(width: int, method: int, tag: int) -> int:
    return tag << _TAG_SHIFT | method << _METHOD_SHIFT | width // limits.PACKET_ALIGNMENT


def width_of(packing: int) -> int:
    return packing % (1 << _METHOD_SHIFT) * limits.PACKET_ALIGNMENT


def method_of(packing: int) -> int:
    return packing % (1 << _TAG_SHIFT) >> _METHOD_SHIFT


def is_wish(packing: int) -> bool:
    return PLAIN < packing <= FROM_BASE


def is_packed(packing: int) -> bool:
    return packing > FROM_BASE


def is_possible(packing: int, packet_bytes: int) -> bool:
    """Whether a block with packets of that size could be packed like this."""
    return method_of(packing) in METHODS and 0 < width_of(packing) < packet_bytes


def may_fit(ordered: int, wanted: int) -> bool:
    """Whether the answer to somebody else's order is likely to do."""
    if not is_wish(ordered):
        return fits(ordered, wanted)
    needs_base = wanted == FROM_BASE or method_of(wanted) >= DELTA
    return needs_base or ordered != FROM_BASE


def fits(packing: int, wanted: int) -> bool:
    """Whether packets of that packing will do, where this packing or wish is wanted."""
    if is_wish(wanted):
        return wanted == FROM_BASE or method_of(packing) < DELTA
    return packing == wanted
