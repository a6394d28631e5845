"""One receiver under the paper's two assumptions.

1. Packets are linearly independent whenever they can be.
2. Each packet's class is an independent draw by p.

Back-substitution then needs no arithmetic, only counts. Inactivation depends on how whole classes
combine, so it runs the real decoder on random coefficients, which meets assumption 1 but for a
chance of about 1/256 at each class's last packet.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, combinations_with_replacement

import numpy as np

from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code
from sncpeer.coding.decoder import Decoder


@dataclass(frozen=True)
class Estimate:
    """Means over the trials, each with the half-width of its 95% confidence interval."""

    overhead: float
    overhead_ci95: float
    complexity: float
    complexity_ci95: float


def estimate(code: Code, inactivation: bool, trials: int, seed: int) -> Estimate:
    """Needs two trials or more. A seed gives both decoders the same classes in the same order."""
    counter, results = RankCounter(code), []
    for trial in range(trials):
        draws = _draws(code, np.random.default_rng([seed, trial, 0]))
        coefficients = np.random.default_rng([seed, trial, 1])
        results.append(_decode(code, draws, coefficients) if inactivation else counter.run(draws))
    received, operations = np.array(results, float).T
    overhead, complexity = received / code.k - 1, operations / code.k
    margin = _student(trials - 1) / math.sqrt(trials)
    return Estimate(
        float(overhead.mean()),
        float(overhead.std(ddof=1) * margin),
        float(complexity.mean()),
        float(complexity.std(ddof=1) * margin),
    )


class RankCounter:
    """The paper's decoder, reduced to counting: a class decodes when r reaches its shrinking d."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._members = [members.tolist() for members in code.classes]

    def run(self, draws: Iterable[int]) -> tuple[int, int] | None:
        """Packets received and operations spent until completion; None if the draws end first."""
        sizes, classes_of = self._code.sizes, self._code.classes_of
        lacking, known = list(sizes), bytearray(self._code.k)
        unknown, operations = self._code.k, 0
        for received, drawn in enumerate(draws, 1):
            lacking[drawn] -= 1
            if lacking[drawn]:
                continue
            ripple = [(sizes[drawn], drawn)]
            while ripple:
                size, c = heapq.heappop(ripple)
                solved = [packet for packet in self._members[c] if not known[packet]]
                operations += len(solved) * size
                unknown -= len(solved)
                for packet in solved:
                    known[packet] = 1
                    for other in classes_of[packet]:
                        lacking[other] -= 1
                        if not lacking[other]:
                            heapq.heappush(ripple, (sizes[other], other))
            if not unknown:
                return received, operations
        return None


def success_probability(code: Code, received: int, inactivation: bool) -> Fraction:
    """The exact chance of having decoded, by listing every state. For tiny codes with uniform p."""
    counter, total = RankCounter(code), len(code.classes)
    ways = 0
    for draws in combinations_with_replacement(range(total), received):
        if _has_full_rank(code, draws) if inactivation else counter.run(draws):
            repeats = math.prod(map(math.factorial, Counter(draws).values()))
            ways += math.factorial(received) // repeats
    return Fraction(ways, total**received)


def _has_full_rank(code: Code, draws: tuple[int, ...]) -> bool:
    """Hall's condition: every set of data packets is involved in at least as many received."""
    return all(
        sum(any(c in code.classes_of[packet] for packet in packets) for c in draws) >= size
        for size in range(1, code.k + 1)
        for packets in combinations(range(code.k), size)
    )


def _draws(code: Code, rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.choice(len(code.p), max(code.k // 2, 64), p=code.p).tolist()


def _decode(code: Code, draws: Iterator[int], rng: np.random.Generator) -> tuple[int, int]:
    decoder, received, nothing = Decoder(code, 0), 0, memoryview(b"")
    pool, used = b"", 0  # one call to the generator costs more than adding a packet
    while not decoder.solve():
        c = next(draws)
        size = code.sizes[c]
        if used + size > len(pool):
            pool, used = rng.bytes(64 * size), 0
        decoder.add(Burst(c, 1, pool[used : used + size], nothing))
        used += size
        received += 1
    return received, round(decoder.complexity * code.k)


def _student(freedom: int) -> float:
    """The 97.5th percentile of Student's t: from a table, then within 1% by its series."""
    if freedom <= 2:
        return 12.706 if freedom == 1 else 4.303
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3
