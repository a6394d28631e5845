"""Rates and sizes, as people write them."""

import re

from sncpeer.errors import UsageError

_QUANTITY = re.compile(r"([0-9]{1,18}(?:\.[0-9]{1,9})?) *(?:([kmgt])(i?))?(bit|bps|b|)(/s)?")
SLOWEST_RATE = 8000  # bytes a second; below this, keep-alives and handshakes crowd out the data


def parse_size(text: str) -> int:
    """Bytes, from text like `512MiB` or `2GB`."""
    match = _QUANTITY.fullmatch(text.strip().lower())
    if not match or match[4] not in ("b", "") or match[5]:
        raise UsageError(f"{text!r} is not a size; write it like 512MiB or 2GB")
    return int(_bytes(match))


def parse_rate(rate: str | float) -> float:
    """Bytes a second, from a number or from text like `5MB`, `5MiB` or `40Mbit`."""
    if isinstance(rate, str):
        match = _QUANTITY.fullmatch(rate.strip().lower())
        if not match:
            raise UsageError(f"{rate!r} is not a rate; write it like 5MB, 5MiB or 40Mbit")
        value = _bytes(match)
    else:
        value = rate
    if not SLOWEST_RATE <= value < float("inf"):
        raise UsageError(f"the rate {rate!r} is out of range; give at least 8kB, with its unit")
    return value


def _bytes(match: re.Match[str]) -> float:
    number, prefix, binary, unit, _ = match.groups()
    scale: int = (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    return float(number) * scale / (8 if unit in ("bit", "bps") else 1)
