"""Text that crosses the boundary: names on their way to a screen, files from users' editors."""

import codecs
import os
import re
import time
from collections.abc import Sequence

from sncpeer.errors import UsageError

# What moves the cursor, breaks the line or reorders it, and the surrogates that stand for
# undecodable bytes. Joiners are left alone: scripts and emoji need them.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)
_SHORT_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zeros around a first ASCII character give the encoding away.
_ZERO_PATTERNS = (
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0[^\0]", "utf-16-be"),
    (rb"[^\0]\0", "utf-16-le"),
)


def printable(value: str | bytes | os.PathLike[str] | os.PathLike[bytes]) -> str:
    """The value as one line that a terminal, a log or JSON can only take for text."""
    text = os.fspath(value)
    if isinstance(text, bytes):
        text = text.decode("utf-8", "surrogateescape")
    return _UNSAFE.sub(_escape, text)


def _escape(match: re.Match[str]) -> str:
    point = ord(match[0])
    if point < 0x80 or 0xDC80 <= point <= 0xDCFF:
        return _SHORT_ESCAPES.get(match[0], f"\\x{point & 0xFF:02x}")
    return f"\\u{point:04x}"


def format_bytes(n: float) -> str:
    """A size in binary units, like `512 B` or `1.5 GiB`."""
    if n < 1023.5:
        return f"{n:.0f} B"
    for unit in ("KiB", "MiB", "GiB", "TiB"):
        n /= 1024
        if n < 1023.95:
            return f"{n:.1f} {unit}"
    return f"{n / 1024:.1f} PiB"


def iso_time(milliseconds: int) -> str:
    try:
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(milliseconds // 1000))
    except (OverflowError, OSError, ValueError):
        return str(milliseconds)


def format_time(iso: str) -> str:
    return iso.replace("T", " ").replace("Z", " UTC")


def format_version(number: int, label: str = "", published: str = "", channel: str = "") -> str:
    """Like `prod v2 of 2026-01-31 12:00:00 UTC`. A number is a time, unless a clock was wrong."""
    words = channel, label or "version", "of", format_time(published or iso_time(number))
    return " ".join(filter(None, words))


def listed(names: Sequence[str], total: int = 0) -> str:
    """The first few, and how many more there are. `total` counts those not given too."""
    shown = names[:10]
    more = (total or len(names)) - len(shown)
    return ", ".join(shown) + f" and {more:,} more" * (more > 0)


def decode_text(data: bytes, what: str) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte order mark. Lines end in LF."""
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise UsageError(f"{printable(what)} is not text; check the path, or save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    for pattern, encoding in _ZERO_PATTERNS:
        if re.match(pattern, data):
            return encoding
    return "utf-8-sig"
