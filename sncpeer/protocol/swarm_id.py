"""The id of a swarm or a channel: one word that holds all that a fetcher needs.

An id is a credential, so no error and no repr repeats it. It is letters and digits alone, which
a double click selects and no shell interprets. docs/internals/formats.md gives the bytes.
"""

import ipaddress
import re
import string
from dataclasses import dataclass, field

from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address, is_host
from sncpeer.protocol.keys import SECRET_BYTES, discovery_key

_SWARM, _CHANNEL = 1, 2  # versions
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
        _check_hints(self)

    def encode(self) -> str:
        head = bytes([_SWARM]) + self.digest + self.secret + self.manifest_bytes.to_bytes(4)
        return _encode(head, self)

    @classmethod
    def parse(cls, text: str) -> "SwarmId":
        if not isinstance(parsed := parse_id(text), SwarmId):
            raise UsageError("this is the id of a channel; give that of one swarm")
        return parsed


@dataclass(frozen=True)
class ChannelId:
    """It stands for whichever swarm the publisher has announced last."""

    public_key: bytes
    secret: bytes = field(repr=False)
    addresses: tuple[Address, ...] = ()
    trackers: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        _check_hints(self)

    def encode(self) -> str:
        return _encode(bytes([_CHANNEL]) + self.public_key + self.secret, self)


AnyId = SwarmId | ChannelId


def parse_id(text: str) -> AnyId:
    reader = _Reader(_checked_body(text))
    if (version := reader.number(1)) not in (_SWARM, _CHANNEL):
        raise UsageError("this id comes from a newer sncpeer; upgrade to use it")
    name, secret = reader.take(_DIGEST_BYTES), reader.take(SECRET_BYTES)
    if version == _CHANNEL:
        return ChannelId(name, secret, *reader.hints())
    return SwarmId(name, reader.number(4), secret, *reader.hints())


def key_of(any_id: AnyId) -> str:
    """A short name for tables, metrics and file names. It does not reveal the secret."""
    return discovery_key(any_id.secret).hex()[:16]


def _check_hints(any_id: AnyId) -> None:
    if len(any_id.addresses) > limits.MAX_ID_ADDRESSES:
        raise UsageError(f"an id holds {limits.MAX_ID_ADDRESSES} addresses at most; give fewer")
    if len(any_id.trackers) > limits.MAX_TRACKERS:
        raise UsageError(f"an id holds {limits.MAX_TRACKERS} trackers at most; give fewer")
    if not all(is_host(host) and 0 < port < 1 << 16 for host, port in any_id.addresses):
        raise UsageError("an address for the id is not valid; write HOST:PORT")
    if not all(_URL.fullmatch(url) for url in any_id.trackers):
        raise UsageError(
            f"a tracker for the id is not valid; write a URL of at most "
            f"{limits.MAX_TRACKER_URL_BYTES} ASCII characters, without spaces"
        )


def _encode(head: bytes, any_id: AnyId) -> str:
    body = head + b"".join(_pack_address(address) for address in any_id.addresses)
    body += b"".join(_pack_text(_TRACKER, url) for url in any_id.trackers)
    text = _PREFIX + _to_base62(body + _checksum(body))
    if len(text) > limits.MAX_ID_LENGTH:
        raise UsageError("the id would be too long to paste; give fewer addresses or trackers")
    return text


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

    def hints(self) -> tuple[tuple[Address, ...], tuple[str, ...]]:
        addresses, trackers = [], []
        while self.rest:
            tag = self.number(1)
            if tag == _TRACKER:
                trackers.append(self.text())
            else:
                addresses.append(Address(self.host(tag), self.number(2)))
        return tuple(addresses), tuple(trackers)

    def host(self, tag: int) -> str:
        if tag == _NAME:
            return self.text()
        if tag in (_IPV4, _IPV6):
            return str(ipaddress.ip_address(self.take(4 if tag == _IPV4 else 16)))
        raise UsageError(self.MALFORMED)
