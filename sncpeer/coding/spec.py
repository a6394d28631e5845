"""SPEC, the text that names a code: `family:key=value,...` and any number of `+bridge:...`.

A spec may come from a stranger's manifest, so the limits are checked before anything is built.
The canonical spec spells out every default: changing a default never changes an existing code.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sncpeer import limits
from sncpeer.coding import constructions
from sncpeer.coding.code import Code, Indices
from sncpeer.errors import UsageError

DEFAULT_CODE = "chunked:k=512,d=32+bridge:size=128,count=4"

_KEYS = {
    "dense": ("k",),
    "chunked": ("k", "d"),
    "grid": ("rows", "columns"),
    "diagonal": ("k", "d", "L", "theta"),
    "random-layer": ("k", "d", "L"),
    "bridge": ("size", "count", "weight"),
}


@dataclass(frozen=True)
class _Part:
    """One term of a spec, checked but not yet built."""

    spec: str
    shapes: list[tuple[int, int]]  # how many classes, of what size
    build: Callable[[Iterator[Indices]], list[Indices]]
    weight: float = 1


@lru_cache(maxsize=16)
def parse_code(spec: str) -> Code:
    """Build the code that `spec` names, or raise UsageError with the reason."""
    if len(spec) > limits.MAX_SPEC_LENGTH:
        raise UsageError(f"the code's spec is over {limits.MAX_SPEC_LENGTH} characters: shorten it")
    try:
        first, *rest = spec.split("+")
        k, base = _base(*_term(first))
        parts = [base, *(_bridge(k, *_term(text)) for text in rest)]
        canonical = "+".join(part.spec for part in parts)
        _check_limits(k, [shape for part in parts for shape in part.shapes], canonical)
    except UsageError as error:
        raise UsageError(f"code {spec!r}: {error}") from None

    shuffles = constructions.permutations(k)
    classes, weights = [], []
    for part in parts:
        for members in part.build(shuffles):
            classes.append(np.sort(members))
            classes[-1].flags.writeable = False
            weights.append(part.weight)
    total = sum(weights)
    return Code(canonical, k, tuple(classes), tuple(weight / total for weight in weights))


def _term(text: str) -> tuple[str, dict[str, str]]:
    family, _, settings = (piece.strip() for piece in text.partition(":"))
    if family not in _KEYS:
        raise UsageError(f"{family!r} is not a family; choose from {', '.join(_KEYS)}")
    values = {}
    for setting in settings.split(",") if settings else ():
        key, _, value = (piece.strip() for piece in setting.partition("="))
        if key not in _KEYS[family]:
            raise UsageError(f"{family} has no {key!r}; it takes {', '.join(_KEYS[family])}")
        if key in values:
            raise UsageError(f"{key} is given twice; keep one")
        values[key] = value
    return family, values


def _number(key: str, text: str | None, least: int = 1) -> int:
    if text is None:
        raise UsageError(f"{key} is missing; add {key}=NUMBER")
    if not re.fullmatch(r"[0-9]{1,9}", text) or int(text) < least:
        raise UsageError(f"{key} must be a whole number from {least} to 999999999, not {text!r}")
    return int(text)


def _base(family: str, values: dict[str, str]) -> tuple[int, _Part]:
    if family == "bridge":
        raise UsageError(f"bridges need a code before them, as in {DEFAULT_CODE}")
    if family == "grid":
        rows, columns = (_number(key, values.get(key)) for key in _KEYS[family])
        spec, shapes = f"grid:rows={rows},columns={columns}", [(rows, columns), (columns, rows)]
        _at_most("k", rows * columns, limits.MAX_K)
        return rows * columns, _Part(spec, shapes, lambda _: constructions.grid(rows, columns))

    k = _number("k", values.get("k"))
    _at_most("k", k, limits.MAX_K)
    if family == "dense":
        return k, _Part(f"dense:k={k}", [(1, k)], lambda _: constructions.chunked(k, k))
    d = _number("d", values.get("d"))
    if k % d:
        raise UsageError(f"classes of {d} cannot partition {k} packets; choose a d that divides k")
    blocks, spec = k // d, f"{family}:k={k},d={d}"
    if family == "chunked":
        return k, _Part(spec, [(blocks, d)], lambda _: constructions.chunked(k, d))

    total = _number("L", values.get("L"))
    _at_most("the number of classes", total, limits.MAX_CLASSES)
    if total < blocks:
        raise UsageError(f"{total} classes of {d} do not cover {k} packets; raise L to {blocks}")
    spec, shapes = f"{spec},L={total}", [(total, d)]
    if family == "diagonal":
        theta, angles = _angles(values.get("theta"), blocks, total)
        spec += f",theta={theta}"
        return k, _Part(spec, shapes, lambda _: constructions.diagonal(k, d, total, angles))

    def layers(shuffles: Iterator[Indices]) -> list[Indices]:
        overlap = constructions.random_classes(shuffles, d, total - blocks)
        return constructions.chunked(k, d) + overlap

    return k, _Part(spec, shapes, layers)


def _angles(text: str | None, blocks: int, total: int) -> tuple[str, list[int]]:
    """The canonical `theta`, and each layer's angle. `theta` is one angle, or a set like 0/5/31."""
    _at_most("L", total, blocks**2)
    layers = -(-total // blocks)
    text = str(constructions.good_angle(blocks)) if text is None else text
    given = [_number("theta", angle, least=0) for angle in text.split("/")]
    if len(given) == 1:
        return str(given[0]), [layer * given[0] for layer in range(layers)]
    if len(given) < layers:
        raise UsageError(f"L={total} makes {layers} layers; give theta an angle for each")
    # Turning every layer by the first angle only renames packets, and makes layer 0 the blocks.
    angles = [(angle - given[0]) % blocks for angle in given[:layers]]
    return "/".join(map(str, angles)), angles


def _bridge(k: int, family: str, values: dict[str, str]) -> _Part:
    if family != "bridge":
        raise UsageError(f"only bridge may follow a '+', not {family}")
    size, count = _number("size", values.get("size")), _number("count", values.get("count", "1"))
    _at_most("a bridge's size", size, k)
    text = values.get("weight", "1")
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,3})?", text) or not (weight := float(text)):
        raise UsageError(f"weight must be from 0.001 to 999.999, in thousandths, not {text!r}")
    return _Part(
        f"bridge:size={size},count={count}" + (f",weight={weight:g}" if weight != 1 else ""),
        [(count, size)],
        lambda shuffles: constructions.random_classes(shuffles, size, count),
        weight,
    )


def _check_limits(k: int, shapes: list[tuple[int, int]], canonical: str) -> None:
    _at_most("the number of classes", sum(count for count, _ in shapes), limits.MAX_CLASSES)
    _at_most("a class's size", max(size for _, size in shapes), limits.MAX_CLASS_SIZE)
    members = sum(count * size for count, size in shapes)
    _at_most("the sum of the class sizes", members, limits.MAX_LAYERS * k)
    _at_most("the spec's length with its defaults", len(canonical), limits.MAX_SPEC_LENGTH)


def _at_most(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise UsageError(f"{what} is {value}; lower it to {limit} or less")
