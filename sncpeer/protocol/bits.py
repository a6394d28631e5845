"""Sets of blocks, or of a block's members, as the bits of an integer."""

from collections.abc import Iterable, Iterator

_DIGITS = b"0" + b"1" * 255


def from_flags(flags: bytes | bytearray) -> int:
    return int(flags.translate(_DIGITS)[::-1] or b"0", 2)


def from_places(places: Iterable[int]) -> int:
    """In a time that does not grow with the square of their number."""
    data = bytearray()
    for place in places:
        data += bytes(max(0, place // 8 + 1 - len(data)))
        data[place // 8] |= 1 << place % 8
    return from_bytes(bytes(data))


def from_bytes(data: bytes) -> int:
    return int.from_bytes(data, "little")


def to_bytes(bits: int) -> bytes:
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")


def span(first: int, count: int) -> int:
    return ((1 << count) - 1) << first


def repeat(pattern: int, period: int, count: int) -> int:
    """The pattern again and again, over at least `count` bits."""
    while period < count:
        pattern, period = pattern | pattern << period, 2 * period
    return pattern


def lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def run_length(bits: int, first: int) -> int:
    """How many bits are set in a row, from `first` on."""
    return lowest(~(bits >> first))


def each(bits: int) -> Iterator[int]:
    while bits:
        yield lowest(bits)
        bits &= bits - 1
