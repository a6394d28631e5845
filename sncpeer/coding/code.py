"""A code: the paper's classes C_1..C_L over k packets, and its distribution p.

The first `blocks` classes always partition the packets into contiguous runs, so every packet is
covered. A class lists its members in ascending order, which is the order of its coefficients.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True)
class Code:
    """Built by `spec.parse_code`. The canonical `spec` determines all the rest."""

    spec: str
    k: int = field(compare=False, repr=False)
    classes: tuple[Indices, ...] = field(compare=False, repr=False)
    p: tuple[float, ...] = field(compare=False, repr=False)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.classes))

    @cached_property
    def block_size(self) -> int:
        return self.sizes[0]

    @cached_property
    def blocks(self) -> int:
        return self.k // self.block_size

    @cached_property
    def classes_of(self) -> tuple[tuple[int, ...], ...]:
        """For each packet, the classes to which it belongs: the paper's lambda."""
        owners: list[list[int]] = [[] for _ in range(self.k)]
        for index, members in enumerate(self.classes):
            for packet in members.tolist():
                owners[packet].append(index)
        return tuple(map(tuple, owners))


def complexity_bound(code: Code) -> float:
    """Theorem 1: the most operations per symbol that back-substitution can need.

    The worst case is that the largest classes are disjoint and are decoded first.
    """
    operations, left = 0, code.k
    for size in sorted(code.sizes, reverse=True):
        solved = min(size, left)
        operations += solved * size
        left -= solved
    return operations / code.k
