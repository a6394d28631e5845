"""Draws the paper's figures. Colour and marker give the family; a dashed line, inactivation."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from sncpeer.sim.paper import Chance, Point

_LOOKS = {
    "chunked": ("chunked", "#555555", "s"),
    "grid": ("2 x 2 grid", "#0072b2", "o"),
    "diagonal": ("diagonal grid", "#0072b2", "o"),
    "mixed": ("mixed", "#d55e00", "^"),
}


def draw(folder: Path, chances: Sequence[Chance], points: Sequence[Point]) -> None:
    _success(chances).savefig(folder / "paper-2x2.png")
    for k in sorted({point.k for point in points}):
        _trade_off(k, [p for p in points if p.k == k]).savefig(folder / f"paper-k{k}.png")


def _success(chances: Sequence[Chance]) -> Figure:
    figure, axes = _canvas("k = 4, d = 2, exact", "overhead", "probability of having decoded")
    for series, group in groupby(chances, lambda chance: (chance.family, chance.decoder)):
        x, y = zip(*((chance.overhead, chance.probability) for chance in group), strict=True)
        axes.plot(x, y, **_style(*series))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right")
    return figure


def _trade_off(k: int, points: Sequence[Point]) -> Figure:
    title = f"k = {k}, with 95% confidence intervals"
    figure, axes = _canvas(title, "expected operations per symbol", "expected overhead")
    for series, group in groupby(points, lambda point: (point.family, point.decoder)):
        results = [point.result for point in group]
        axes.errorbar(
            [each.complexity for each in results],
            [each.overhead for each in results],
            [each.overhead_ci95 for each in results],
            [each.complexity_ci95 for each in results],
            **_style(*series),
        )
    axes.set_xscale("log")
    smallest = round(min(point.result.complexity for point in points))
    largest = max(point.result.complexity for point in points)
    ticks = [smallest << doubling for doubling in range(int(largest / smallest).bit_length())]
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="upper right")
    return figure


def _canvas(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4.2), dpi=110, layout="constrained")
    axes = figure.add_subplot(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    return figure, axes


def _style(family: str, decoder: str) -> dict[str, Any]:
    name, color, marker = _LOOKS[family]
    style = {"label": name, "color": color, "marker": marker}
    if decoder == "inactivation":
        style |= {"label": f"{name}, inactivation", "linestyle": "--", "markerfacecolor": "white"}
    return style
