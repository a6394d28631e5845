"""The swarm id: one word that holds all that a fetcher needs.

An id is a credential, so no error and no repr repeats it. It is letters and digits alone, which
a double click selects and no shell interprets. docs/formats.md gives the bytes.
"""

import ipaddress
import re
import string
from dataclasses import dataclass, field
from typing import Self

from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address, is_host
from sncpeer.protocol.keys import SECRET_BYTES

VERSION = 1
_PREFIX = "snc"
_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_DIGEST_BYTES = 32
_CHECKSUM_BYTES = 4
_NAME, _IPV4, _IPV6, _TRACKER = range(4)

_SHAPE = re.compile(_PREFIX + "[0-9A-Za-z]+")
# What mail, chat and terminals put into or around a long word.
_WRAPPING = re.compile(r"\\\r?\n|[\s\u00ad\u200b\ufeff]")
_QUOTES = "\"'`<>\u2018\u2019\u201c\u201d"
_URL = re.compile(rf"[!-~]{{1,{limits.MAX_TRACKER_URL_BYTES}}}")


@dataclass(frozen=True)
class SwarmId:
    digest: bytes
    manifest_bytes: int
    secret: bytes = field(repr=False)
    addresses: tuple[Address, ...] = ()
    trackers: tuple[str, ...] = field(default=(), repr=False)  # a URL may hold a pass key

    def __post_init__(self) -> None:
        if len(self.digest) != _DIGEST_BYTES or len(self.secret) != SECRET_BYTES:
            raise UsageError(f"an id takes a 32-byte digest and a {SECRET_BYTES}-byte secret")
        if not 0 < self.manifest_bytes <= limits.MAX_MANIFEST_BYTES:
            raise UsageError("the id's manifest is past the limit; seed the content in parts")
        if len(self.addresses) > limits.MAX_ID_ADDRESSES:
            raise UsageError(f"an id holds {limits.MAX_ID_ADDRESSES} addresses at most; give fewer")
        if len(self.trackers) > limits.MAX_TRACKERS:
            raise UsageError(f"an id holds {limits.MAX_TRACKERS} trackers at most; give fewer")
        if not all(is_host(host) and 0 < port < 1 << 16 for host, port in self.addresses):
            raise UsageError("an address for the id is not valid; write HOST:PORT")
        if not all(_URL.fullmatch(url) for url in self.trackers):
            raise UsageError(
                f"a tracker for the id is not valid; write a URL of at most "
                f"{limits.MAX_TRACKER_URL_BYTES} ASCII characters, without spaces"
            )

    def encode(self) -> str:
        body = bytes([VERSION]) + self.digest + self.secret + self.manifest_bytes.to_bytes(4)
        body += b"".join(_pack_address(address) for address in self.addresses)
        body += b"".join(_pack_text(_TRACKER, url) for url in self.trackers)
        text = _PREFIX + _to_base62(body + _checksum(body))
        if len(text) > limits.MAX_ID_LENGTH:
            raise UsageError("the id would be too long to paste; give fewer addresses or trackers")
        return text

    @classmethod
    def parse(cls, text: str) -> Self:
        reader = _Reader(_checked_body(text))
        if reader.number(1) != VERSION:
            raise UsageError("this id comes from a newer sncpeer; upgrade to use it")
        digest, secret = reader.take(_DIGEST_BYTES), reader.take(SECRET_BYTES)
        manifest_bytes = reader.number(4)
        addresses, trackers = [], []
        while reader.rest:
            tag = reader.number(1)
            if tag == _TRACKER:
                trackers.append(reader.text())
            else:
                addresses.append(Address(reader.host(tag), reader.number(2)))
        return cls(digest, manifest_bytes, secret, tuple(addresses), tuple(trackers))


def looks_like_id(text: str) -> bool:
    """Whether the text was meant as an id rather than a path, even if half of it was lost."""
    word = _unwrap(text)
    return len(word) >= 32 and bool(_SHAPE.fullmatch(word))


def _unwrap(text: str) -> str:
    return _WRAPPING.sub("", text).strip(_QUOTES)


def _checked_body(text: str) -> bytes:
    word = _unwrap(text)
    if not word.startswith(_PREFIX):
        raise UsageError(
            f"that is not a swarm id; give the word beginning with '{_PREFIX}' "
            "that `sncpeer seed` printed"
        )
    if len(word) <= limits.MAX_ID_LENGTH and _SHAPE.fullmatch(word):
        data = _from_base62(word.removeprefix(_PREFIX))
        body = data[:-_CHECKSUM_BYTES]
        if data[-_CHECKSUM_BYTES:] == _checksum(body):
            return body
    raise UsageError("the swarm id is mistyped or cut short; copy the whole of it again")


def _checksum(body: bytes) -> bytes:
    return blake3(body).digest(_CHECKSUM_BYTES)


def _to_base62(data: bytes) -> str:
    # The data begins with the version, which is never 0, so the number keeps its length.
    number, digits = int.from_bytes(data), []
    while number:
        number, digit = divmod(number, len(_DIGITS))
        digits.append(_DIGITS[digit])
    return "".join(reversed(digits))


def _from_base62(digits: str) -> bytes:
    number = 0
    for digit in digits:
        number = number * len(_DIGITS) + _DIGITS.index(digit)
    return number.to_bytes((number.bit_length() + 7) // 8)


def _pack_text(tag: int, text: str) -> bytes:
    return bytes([tag, len(text)]) + text.encode("ascii")


def _pack_address(address: Address) -> bytes:
    ip = address.ip
    if ip is None or "%" in address.host:
        host = _pack_text(_NAME, address.host)
    else:
        host = bytes([_IPV4 if ip.version == 4 else _IPV6]) + ip.packed
    return host + address.port.to_bytes(2)


class _Reader:
    """Takes fields off an id whose checksum was right, so any fault here is its maker's."""

    MALFORMED = "the swarm id is malformed; ask for the one that `sncpeer seed` printed"

    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, count: int) -> bytes:
        if count > len(self.rest):
            raise UsageError(self.MALFORMED)
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width))

    def text(self) -> str:
        return self.take(self.number(1)).decode("latin-1")

    def host(self, tag: int) -> str:
        if tag == _NAME:
            return self.text()
        if tag in (_IPV4, _IPV6):
            return str(ipaddress.ip_address(self.take(4 if tag == _IPV4 else 16)))
        raise UsageError(self.MALFORMED)
