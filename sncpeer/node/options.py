"""How a peer meets the network: the options that `seed`, `fetch` and the daemon share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from sncpeer import limits
from sncpeer.discovery.dht import check_dht
from sncpeer.discovery.tracker import check_tracker_url
from sncpeer.errors import UsageError
from sncpeer.net.tls_factory import check_congestion
from sncpeer.protocol.address import parse_address
from sncpeer.protocol.packing import AUTO, Mode
from sncpeer.swarm.peer import SCHEDULES
from sncpeer.text import format_bytes, printable
from sncpeer.units import parse_rate, parse_size

_LEAST_MEMORY = (limits.WINDOW + 2) * limits.MAX_SEGMENT_BYTES  # one is written, and one served


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's network flags. A wrong value raises `UsageError` at once.

    Addresses are `HOST:PORT`. Rates are bytes a second, or text like `40Mbit`.
    """

    listen: str | None = None
    advertise: str | None = None
    peers: Sequence[str] = ()
    trackers: Sequence[str] = ()
    dht: bool = False
    dht_nodes: Sequence[str] = ()
    mdns: bool = True
    upload_limit: float | str | None = None
    download_limit: float | str | None = None
    schedule: str = "balanced"
    feedback: bool = True
    zone: str = ""
    name: str = ""
    congestion: str | None = None
    memory: float | str | None = None
    compress: Mode = AUTO

    def __post_init__(self) -> None:
        for name in ("peers", "trackers", "dht_nodes"):
            if isinstance(getattr(self, name), str):
                raise UsageError(f"{name} is one string; give a list")
        if self.listen is not None:
            parse_address(self.listen, any_port=True)
        if self.advertise is not None:
            ip = parse_address(self.advertise, any_port=True).ip
            if ip and ip.is_unspecified:
                raise UsageError(f"nobody can dial {ip}; advertise an address that others reach")
        for address in (*self.peers, *self.dht_nodes):
            parse_address(address)
        if len(self.trackers) > limits.MAX_TRACKERS:
            raise UsageError(f"there are more than {limits.MAX_TRACKERS} trackers; give fewer")
        for url in self.trackers:
            check_tracker_url(url)
        if self.dht:
            check_dht()
        elif self.dht_nodes:
            raise UsageError("DHT nodes are given, but the DHT is off; add --dht")
        for rate in (self.upload_limit, self.download_limit):
            if rate is not None:
                parse_rate(rate)
        if self.schedule not in SCHEDULES:
            raise UsageError(f"{self.schedule!r} is no schedule; choose {' or '.join(SCHEDULES)}")
        if self.compress not in get_args(Mode):
            raise UsageError(f"compress is {self.compress!r}; choose auto, always or never")
        check_name(self.zone, "a zone")
        check_name(self.name, "a peer")
        if self.congestion is not None:
            check_congestion(self.congestion)
        if self.memory is not None:
            parse_memory(self.memory)


def check_name(name: str, what: str, may_be_empty: bool = True) -> None:
    if len(name) > limits.MAX_NAME_LENGTH or printable(name) != name or not (name or may_be_empty):
        raise UsageError(
            f"'{printable(name)}' cannot name {what}; "
            f"use up to {limits.MAX_NAME_LENGTH} printable characters"
        )


def parse_memory(memory: float | str) -> int:
    size = parse_size(memory if isinstance(memory, str) else f"{memory:.0f}")
    if size < _LEAST_MEMORY:
        raise UsageError(f"{memory!r} is too little; give {format_bytes(_LEAST_MEMORY)} or more")
    return size
