"""The data behind the paper's three result figures, with the inactivation decoder added.

docs/internals/paper.md says which parameters the paper leaves open, and how these were chosen.
"""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from sncpeer.coding.spec import parse_code
from sncpeer.sim.model import Estimate, estimate, success_probability

DECODERS = ("backsub", "inactivation")

_CHUNKED = {1000: (25, 40, 50, 100, 125, 200, 250, 500, 1000), 4096: (32, 64, 128, 256, 512)}
_DIAGONAL = {  # d, L
    1000: ((50, 28), (100, 12), (125, 9), (500, 2)),
    4096: ((32, 207), (64, 92), (128, 43)),
}
_MIXED = {1000: (), 4096: ((32, 200, 2048), (64, 86, 1024), (128, 38, 512))}  # d, L, bridge


@dataclass(frozen=True)
class Chance:
    """A point of the 2 x 2 figure."""

    family: str
    decoder: str
    received: int
    overhead: float
    probability: float
    exact: str


@dataclass(frozen=True)
class Point:
    """A point of the figures of overhead against complexity."""

    k: int
    family: str
    spec: str
    decoder: str
    result: Estimate


def two_by_two() -> list[Chance]:
    chances = []
    for family, spec, decoder in (
        ("chunked", "chunked:k=4,d=2", "backsub"),
        ("grid", "grid:rows=2,columns=2", "backsub"),
        ("grid", "grid:rows=2,columns=2", "inactivation"),
    ):
        for received in range(4, 13):
            p = success_probability(parse_code(spec), received, decoder == "inactivation")
            chances.append(Chance(family, decoder, received, received / 4 - 1, float(p), str(p)))
    return chances


def cases() -> Iterator[tuple[str, str, str]]:
    """Family, spec and decoder. Without overlap there is nothing for inactivation to do."""
    for k, sizes in _CHUNKED.items():
        for d in sizes:
            yield "chunked", f"chunked:k={k},d={d}", "backsub"
        for decoder in DECODERS:
            for d, total in _DIAGONAL[k]:
                yield "diagonal", f"diagonal:k={k},d={d},L={total}", decoder
            for d, total, bridge in _MIXED[k]:
                yield "mixed", f"diagonal:k={k},d={d},L={total}+bridge:size={bridge}", decoder


def measure(family: str, spec: str, decoder: str, trials: int, seed: int) -> Point:
    code = parse_code(spec)
    result = estimate(code, decoder == "inactivation", trials, seed)
    return Point(code.k, family, code.spec, decoder, result)


def best_reduction(points: Sequence[Point], decoder: str) -> tuple[float, Point]:
    """The largest share of a chunked code's overhead saved at equal k and equal complexity.

    Between two chunked codes the overhead is interpolated against the logarithm of complexity.
    """

    def reduction(point: Point) -> float:
        chunked = [p.result for p in points if p.family == "chunked" and p.k == point.k]
        complexities = np.log([each.complexity for each in chunked])
        overheads = [each.overhead for each in chunked]
        rival = np.interp(np.log(point.result.complexity), complexities, overheads)
        return 1 - point.result.overhead / float(rival)

    best = max((p for p in points if p.family != "chunked" and p.decoder == decoder), key=reduction)
    return reduction(best), best


def write_tables(folder: Path, chances: Iterable[Chance], points: Sequence[Point]) -> None:
    _write_csv(folder / "paper-2x2.csv", [asdict(chance) for chance in chances])
    for k in _CHUNKED:
        rows = [
            {"family": p.family, "spec": p.spec, "decoder": p.decoder}
            | {name: round(value, 5) for name, value in asdict(p.result).items()}
            for p in points
            if p.k == k
        ]
        _write_csv(folder / f"paper-k{k}.csv", rows)


def _write_csv(path: Path, rows: list[dict[str, object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
