"""The paper's families of classes. Callers have checked the parameters.

Both ends of a link build these from a spec, so what they return is part of the protocol.
"""

import hashlib
import math
import struct
from collections.abc import Iterator, Sequence
from itertools import count, islice

import numpy as np

from sncpeer.coding.code import Indices


def permutations(k: int) -> Iterator[Indices]:
    """The protocol's random permutations of k packets: each sorts them by keys from SHAKE128."""
    for number in count():
        stream = hashlib.shake_128(b"sncpeer permutation" + struct.pack(">II", k, number))
        yield np.argsort(np.frombuffer(stream.digest(8 * k), ">u8"), kind="stable")


def chunked(k: int, d: int) -> list[Indices]:
    return list(np.arange(k).reshape(-1, d))


def grid(rows: int, columns: int) -> list[Indices]:
    """Definition 1: the rows of a rectangle, then its columns."""
    packets = np.arange(rows * columns).reshape(rows, columns)
    return [*packets, *packets.T]


def diagonal(k: int, d: int, total: int, angles: Sequence[int]) -> list[Indices]:
    """Definition 2: layer s takes packet j of every `angles[s]`-th block."""
    j, blocks = np.arange(d), k // d
    return [(n % blocks + j * angles[n // blocks]) % blocks * d + j for n in range(total)]


def random_classes(shuffles: Iterator[Indices], size: int, total: int) -> list[Indices]:
    """Cut classes from successive permutations, skipping a remainder too short for one."""
    classes = (
        order[start : start + size]
        for order in shuffles
        for start in range(0, len(order) - size + 1, size)
    )
    return list(islice(classes, total))


def good_angle(blocks: int) -> int:
    """An angle whose multiples spread evenly around the blocks.

    A partial layer then touches all blocks about equally. Multiples of a fraction spread best
    when the terms of its continued fraction are small, as the golden ratio's are.
    """

    def terms(angle: int) -> int:
        total, a, b = 0, blocks, angle
        while b:
            total, a, b = total + a // b, b, a % b
        return total

    return min((a for a in range(1, blocks) if math.gcd(a, blocks) == 1), key=terms, default=1)
