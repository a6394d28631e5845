"""Rates, sizes and durations, as people write them."""

import math
import re
from contextlib import suppress

from sncpeer.errors import UsageError

SLOWEST_RATE = 8000  # bytes a second; below this, keep-alives and handshakes crowd out the data

_NUMBER = r"(?P<number>[0-9]{1,18}(?:[.,][0-9]{1,9})?|\.[0-9]{1,9})"
_QUANTITY = re.compile(
    _NUMBER
    + r"\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?(?P<unit>bits?|bytes?|b|)(?P<per>ps|/s|/sec)?",
    re.IGNORECASE | re.ASCII,
)
_PERIOD = re.compile(_NUMBER + r"\s*(?P<unit>[a-z]+)\s*")
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}


def parse_size(text: str) -> int:
    """Bytes, from text like `512MiB` or `2GB`."""
    match = _quantity(text)
    if not match or match["per"] or _is_in_bits(match):
        raise UsageError(f"{text!r} is not a size; write it like 512MiB or 2GB")
    return int(_bytes(match))


def parse_rate(rate: str | float) -> float:
    """Bytes a second, from a number or from text like `5MB`, `5MiB` or `40Mbit`."""
    if isinstance(rate, str):
        match = _quantity(rate)
        if not match or ((match["per"] or "").lower() == "ps" and not match["unit"]):
            raise UsageError(f"{rate!r} is not a rate; write it like 5MB, 5MiB or 40Mbit")
        value = _bytes(match)
    else:
        value = rate
    if not SLOWEST_RATE <= value < math.inf:
        raise UsageError(f"the rate {rate!r} is out of range; give at least 8kB, with its unit")
    return value


def doubt_about(rate: str) -> str:
    """How a rate is read, if it could mean either bits or bytes."""
    match = _quantity(rate)
    if not match:
        return ""
    unit, per = match["unit"], match["per"] or ""
    if not ((unit == "b" and per.lower() != "ps") or (unit == "B" and _is_in_bits(match))):
        return ""
    amount = match["number"] + (match["prefix"] or "").upper() + (match["binary"] or "").lower()
    read, other = ("bits", "B for bytes") if _is_in_bits(match) else ("bytes", "bit for bits")
    return f"{rate!r} is read as {read} a second; write {amount}{other}"


def parse_duration(text: str) -> float:
    """Seconds, from text like `90`, `30s`, `1h30m` or `forever`."""
    words = " ".join(text.lower().split())
    with suppress(ValueError):
        if (seconds := math.inf if words == "forever" else float(words)) >= 0:
            return seconds
    periods = list(_PERIOD.finditer(words := words + "s" * bool(re.fullmatch(_NUMBER, words))))
    known = [period for period in periods if period["unit"] in _SECONDS]
    if not known or "".join(period[0] for period in known) != words:
        raise UsageError(f"{text!r} is not a duration; write it like 30s, 5m, 1h30m or forever")
    return sum(_number(period["number"]) * _SECONDS[period["unit"]] for period in known)


def _quantity(text: str) -> re.Match[str] | None:
    return _QUANTITY.fullmatch(" ".join(text.split()))


def _is_in_bits(match: re.Match[str]) -> bool:
    """`Bps` is bytes, but `BPS` may be no more than capitals. A `b` alone is bytes."""
    unit = match["unit"] + (match["per"] or "")
    return unit.lower().startswith(("bit", "bps")) and unit != "Bps"


def _bytes(match: re.Match[str]) -> float:
    power = " kmgt".index((match["prefix"] or " ").lower())
    scale: int = (1024 if match["binary"] else 1000) ** power
    return _number(match["number"]) * scale / (8 if _is_in_bits(match) else 1)


def _number(text: str) -> float:
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
        whole, decimal = text.replace(",", ""), text.replace(",", ".")
        raise UsageError(f"the comma in {text} can be read two ways; write {whole} or {decimal}")
    return float(text.replace(",", "."))
