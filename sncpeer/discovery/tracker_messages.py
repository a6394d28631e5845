"""What is said to a tracker and what it answers, whichever transport carries them."""

import ipaddress
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.text import printable

PEERS_WANTED = 50
IPV4_BYTES, IPV6_BYTES = 4, 16
_LONGEST_REASON = 200


class Event(IntEnum):
    """Numbered as in BEP 15, and named as in BEP 3."""

    NONE = 0
    COMPLETED = 1
    STARTED = 2
    STOPPED = 3


@dataclass(frozen=True)
class TrackerRequest:
    info_hash: bytes
    peer_id: bytes
    session_key: int  # lets a tracker match our IPv4 and IPv6 announcements
    port: int
    complete: bool
    event: Event

    @property
    def left(self) -> int:
        """A tracker needs to know only whether this is zero, so it is not told the size."""
        return 0 if self.complete else 1


@dataclass(frozen=True)
class Reply:
    interval: int  # seconds until we announce again
    peers: list[Address]
    least_interval: int | None = None  # for one who needs peers; None if nobody may come early


class TrackerError(Exception):
    """The tracker refused, or made no sense. It costs a retry and never reaches the caller."""


class Transport(Protocol):
    def retry_seconds(self, failures: int) -> float:
        """From the start of an attempt to the start of the next, after so many earlier failures."""

    async def ask(self, tracker: Address, announcement: TrackerRequest, failures: int) -> Reply:
        """One attempt, bounded in time. Raises TrackerError or OSError."""

    def close(self) -> None: ...


def refusal(reason: bytes) -> TrackerError:
    return TrackerError(f"it refused: {printable(reason[:_LONGEST_REASON])}")


def compact_peers(data: bytes, host_bytes: int) -> list[Address]:
    """Addresses and ports laid end to end (BEP 23 and 7), less those that nobody can dial."""
    stride, peers = host_bytes + 2, []
    for start in range(0, min(len(data) // stride, limits.MAX_DISCOVERED) * stride, stride):
        ip = ipaddress.ip_address(data[start : start + host_bytes])
        ip = getattr(ip, "ipv4_mapped", None) or ip
        port = int.from_bytes(data[start + host_bytes : start + stride])
        if port and not (ip.is_unspecified or ip.is_multicast):
            peers.append(Address(str(ip), port))
    return peers
