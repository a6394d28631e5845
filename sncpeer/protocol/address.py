"""HOST:PORT, as users type it and as peers pass it on."""

import ipaddress
import re
from typing import NamedTuple

from sncpeer import limits
from sncpeer.errors import UsageError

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
    return Address(text, 0).ip is not None and (not scoped or bool(_ZONE.fullmatch(zone)))


def parse_address(text: str, *, any_port: bool = False) -> Address:
    """Read HOST:PORT or [IPV6]:PORT. Port 0 passes only with `any_port`."""
    host, _, port = text.strip().rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    host = host[1:-1] if bracketed else host
    if not is_host(host) or (":" in host) != bracketed or not re.fullmatch(r"[0-9]{1,5}", port):
        raise UsageError(
            f"{text!r} is not an address; write HOST:PORT, like 192.0.2.1:7420 or [::1]:7420"
        )
    lowest = 0 if any_port else 1
    if not lowest <= int(port) <= 65535:
        raise UsageError(f"the port in {text!r} is out of range; use {lowest} to 65535")
    return Address(host, int(port))
