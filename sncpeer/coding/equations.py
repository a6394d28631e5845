"""One class's coded packets, seen as equations in its members, and Gaussian elimination on them.

Only coefficients are computed with here. Payloads are carried along by reference.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sncpeer import gf
from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Indices
from sncpeer.gf.reference import Buffer, Matrix

Mask: TypeAlias = NDArray[np.bool_]


@dataclass(slots=True)
class Solution:
    """packets[targets] = matrix x (the payloads of the `used` equations, then packets[sources])."""

    targets: Indices
    matrix: Matrix
    used: list[int]
    sources: Indices


class Equations:
    __slots__ = ("_coefficients", "_screen", "count", "members", "payloads")

    def __init__(self, members: Indices) -> None:
        self.members = members
        self.count = 0
        self.payloads: list[Buffer] = []  # one for each equation, or none if they are empty
        self._coefficients = bytearray()
        self._screen: tuple[Mask, gf.Basis] | None = None

    def add(self, burst: Burst, packet_bytes: int) -> None:
        size = len(self.members)
        if self._screen is not None:
            columns, basis = self._screen
            rows = np.frombuffer(burst.rows(size), np.uint8).reshape(-1, size)
            innovative = basis.add(rows.compress(columns, axis=1))
            if len(innovative) < burst.count:
                burst = burst.select(innovative, size)
        self._coefficients += burst.rows(size)
        self.count += burst.count
        if packet_bytes and burst.count == 1:
            self.payloads.append(burst.payloads)
        elif packet_bytes:
            starts = range(0, burst.count * packet_bytes, packet_bytes)
            self.payloads += [burst.payloads[start : start + packet_bytes] for start in starts]

    def rows(self) -> Matrix:
        return np.frombuffer(bytes(self._coefficients), np.uint8).reshape(-1, len(self.members))

    def payloads_of(self, chosen: list[int]) -> list[Buffer]:
        return [self.payloads[i] for i in chosen] if self.payloads else []

    def rank(self, unknown: Mask) -> int:
        """The paper's r: every known member counts as one more packet received."""
        rows = self.rows().compress(unknown[self.members], axis=1)
        left: int = rows.shape[1]
        return len(self.members) - left + (len(gf.Basis(left).add(rows)) if left else 0)

    def solve(self, unknown: Mask) -> Solution:
        """Express as many unknown members as the rank allows in terms of the other members."""
        size, wanted = len(self.members), unknown[self.members]
        # The identity beside the coefficients records what elimination must do to the payloads.
        order = (~wanted).argsort(kind="stable")
        system = np.zeros((self.count, size + self.count), np.uint8)
        system[:, :size] = self.rows().take(order, axis=1)
        system.reshape(-1)[size :: size + self.count + 1] = 1
        pivots = gf.eliminate(system, size + self.count, int(np.count_nonzero(wanted)))
        packets = self.members[order]

        if pivots == list(range(self.count)):  # as nearly always with random coefficients
            matrix = np.concatenate([system[:, size:], system[:, self.count : size]], axis=1)
            return Solution(packets[: self.count], matrix, pivots, packets[self.count :])
        used = [i for i, pivot in enumerate(pivots) if pivot >= 0]
        solved = [pivots[i] for i in used]
        others = sorted(set(range(size)).difference(solved))
        matrix = system[used].take([size + i for i in used] + others, axis=1)
        return Solution(packets[solved], matrix, used, packets[others])

    def keep(self, used: list[int], unknown: Mask) -> None:
        """Drop all but the `used` equations, and from now on any that depends on them.

        Most classes never see a dependent packet, so none is looked for until one has shown up.
        """
        rows, columns = self.rows()[used], unknown[self.members]
        self.payloads, self.count = self.payloads_of(used), len(used)
        self._coefficients = bytearray(rows.tobytes())
        basis = gf.Basis(int(np.count_nonzero(columns)))
        basis.add(rows.compress(columns, axis=1))
        self._screen = columns, basis
