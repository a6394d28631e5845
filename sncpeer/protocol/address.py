"""HOST:PORT, as users type it and as peers pass it on."""

import ipaddress
import re
from typing import NamedTuple

from sncpeer import limits
from sncpeer.errors import UsageError

DEFAULT_PORT = 7420
_NAME = re.compile(r"([A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")
_ZONE = re.compile(r"[A-Za-z0-9_.-]{1,32}")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """The host as an IP address, or None if it is a name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        ip = self.ip
        return ip.is_loopback if ip else self.host.lower() == "localhost"


def is_host(text: str) -> bool:
    """Whether the text is an IP address or a DNS name, and so is safe to show and to dial."""
    if len(text) > limits.MAX_HOST_BYTES:
        return False
    if ":" not in text:
        return bool(_NAME.fullmatch(text))
    _, scoped, zone = text.partition("%")
    return _is_ip(text) and (not scoped or bool(_ZONE.fullmatch(zone)))


def parse_address(text: str, *, any_port: bool = False, port: int = DEFAULT_PORT) -> Address:
    """Read HOST:PORT or [IPV6]:PORT. Either part may be left out, and `port` is the default.

    `any_port` is for an address of our own. Port 0 passes then, and a host that is left out stays
    empty, for "all of ours". Otherwise it is this machine.
    """
    host, digits = _split(text.strip())
    lowest = 0 if any_port else 1
    if digits and not lowest <= int(digits) <= 65535:
        raise UsageError(f"the port in {text!r} is out of range; use {lowest} to 65535")
    return Address(host or ("" if any_port else "127.0.0.1"), int(digits or port))


def _split(text: str) -> tuple[str, str]:
    if re.fullmatch(r"[0-9]{1,5}", text):
        raise UsageError(f"{text!r} is a number alone; write HOST:PORT, or :{text} for a port")
    if ":" in text and is_host(text):
        head, _, last = text.rpartition(":")
        if not (":" in head and is_host(head) and re.fullmatch(r"[0-9]{4}", last)):
            return text, ""
        raise UsageError(f"{text!r} can be read two ways; write [{head}]:{last} or [{text}]")
    match = re.fullmatch(r"(?:\[(.*:.*)\]|([^:]*))(?::([0-9]{1,5}))?", text)
    host = (match[1] or match[2]) if match else ""
    # Digits and dots that are no IP address are a mistyped one, as with a dot before the port.
    is_mistyped = match and not match[3] and re.fullmatch(r"[0-9.]+", host) and not _is_ip(host)
    if not (match and text) or (host and not is_host(host)) or is_mistyped:
        raise UsageError(
            f"{text!r} is not an address; write HOST:PORT, like 192.0.2.1:7420 or [::1]:7420"
        )
    return host, match[3] or ""


def _is_ip(host: str) -> bool:
    return Address(host, 0).ip is not None
