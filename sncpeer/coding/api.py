"""The coding layer's public face: the paper's encoder, recoder and decoder, a packet at a time.

These names are promised to stay. They check their input and wrap the classes that the swarm
uses, which are free to change.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from sncpeer import gf
from sncpeer.coding import decoder
from sncpeer.coding.buffer import ClassBuffer
from sncpeer.coding.burst import Burst
from sncpeer.coding.code import complexity_bound
from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import UsageError

__all__ = ["Code", "Decoder", "Encoder", "Packet", "Recoder"]


class Code:
    """The classes and the distribution that a spec names. Equal specs give equal codes."""

    def __init__(self, spec: str = DEFAULT_CODE) -> None:
        self._code = parse_code(spec)

    @property
    def spec(self) -> str:
        """The spec with every default written out: the form to store or to send."""
        return self._code.spec

    @property
    def k(self) -> int:
        return self._code.k

    @property
    def classes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(members.tolist()) for members in self._code.classes)

    @property
    def p(self) -> tuple[float, ...]:
        return self._code.p

    @property
    def complexity_bound(self) -> float:
        """Theorem 1: the most operations per symbol that back-substitution can need."""
        return complexity_bound(self._code)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash(self.spec)

    def __repr__(self) -> str:
        return f"Code({self.spec!r})"


@dataclass(frozen=True)
class Packet:
    """`payload` is the sum of the class's members, each times its byte of `coefficients`."""

    class_index: int
    coefficients: bytes
    payload: bytes


class Encoder:
    """The source. It cuts `data` into k packets, the last ones filled with zeros."""

    def __init__(self, code: Code, data: bytes, *, seed: int | None = None) -> None:
        data = bytes(memoryview(data))
        self._code, self._random = code._code, random.Random(seed)
        self._width = width = _packet_bytes(code, len(data))
        padded = memoryview(data.ljust(code.k * width, b"\0"))
        self._packets = [padded[i * width : (i + 1) * width] for i in range(code.k)]

    def packet(self) -> Packet:
        """Draw a class by p, and combine its members at random."""
        (c,) = self._random.choices(range(len(self._code.p)), self._code.p)
        weights = self._random.randbytes(self._code.sizes[c])
        members = [self._packets[i] for i in self._code.classes[c]]
        return Packet(c, weights, _combine(weights, members, self._width))


class Recoder:
    """A relay for data of `size` bytes. It makes new packets without decoding any."""

    def __init__(self, code: Code, size: int, *, seed: int | None = None) -> None:
        self._code, self._random = code, random.Random(seed)
        self._width = _packet_bytes(code, size)
        self._buffers = [ClassBuffer(members) for members in code._code.sizes]

    def add(self, packet: Packet) -> bool:
        """Returns whether the packet was innovative in its class. Only then is it kept."""
        burst = _checked(self._code, self._width, packet)
        return bool(self._buffers[burst.class_index].add(burst))

    def packet(self) -> Packet:
        """Draw a class by p among those received, and combine what it holds at random."""
        held = [c for c, buffer in enumerate(self._buffers) if buffer.rank]
        if not held:
            raise UsageError("the recoder holds nothing yet: add a packet first")
        (c,) = self._random.choices(held, [self._code.p[c] for c in held])
        buffer = self._buffers[c]
        weights = self._random.randbytes(buffer.rank)
        payload = _combine(weights, [burst.payloads for burst in buffer.bursts], self._width)
        return Packet(c, buffer.coefficients(weights), payload)


class Decoder:
    """A receiver of `size` bytes. Without `inactivation` it is exactly the paper's."""

    def __init__(self, code: Code, size: int, *, inactivation: bool = True) -> None:
        self._code, self._size = code, size
        self._decoder = decoder.Decoder(code._code, _packet_bytes(code, size), inactivation)

    def add(self, packet: Packet) -> None:
        self._decoder.add(_checked(self._code, self._decoder.packet_bytes, packet))
        self._decoder.solve()
        self._decoder.flush()

    @property
    def complete(self) -> bool:
        return self._decoder.complete

    @property
    def complexity(self) -> float:
        """Operations per symbol spent so far."""
        return self._decoder.complexity

    def state(self) -> tuple[int, ...]:
        """The rank of each class, back-substituted packets included."""
        return self._decoder.state()

    def data(self) -> bytes:
        if not self.complete:
            raise UsageError("the data is not decoded yet: add packets until `complete` is true")
        return self._decoder.data.reshape(-1)[: self._size].tobytes()


def _packet_bytes(code: Code, size: int) -> int:
    if size < 0:
        raise UsageError(f"the size is {size}: give the data's length in bytes")
    return -(-size // code.k)


def _combine(weights: bytes, payloads: Sequence[memoryview], width: int) -> bytes:
    payload = bytearray(width)
    gf.multiply(weights, payloads, (payload,), width)
    return bytes(payload)


def _checked(code: Code, width: int, packet: Packet) -> Burst:
    sizes, c = code._code.sizes, packet.class_index
    coefficients, payload = bytes(packet.coefficients), bytes(packet.payload)
    if not 0 <= c < len(sizes) or (len(coefficients), len(payload)) != (sizes[c], width):
        raise UsageError("the packet does not fit: use the same code and size as its encoder")
    return Burst(c, 1, coefficients, memoryview(payload))
