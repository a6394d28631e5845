"""What the messages of a swarm's links and of its fleet's links have in common."""

from typing import Annotated

from msgspec import Meta, Struct

from sncpeer import limits
from sncpeer.protocol.address import Address, is_host

PEER_ID_BYTES = 16

PeerId = Annotated[bytes, Meta(min_length=PEER_ID_BYTES, max_length=PEER_ID_BYTES)]
Addresses = Annotated[tuple[Address, ...], Meta(max_length=limits.MAX_ID_ADDRESSES)]
Port = Annotated[int, Meta(ge=0, le=65535)]
Name = Annotated[str, Meta(max_length=limits.MAX_NAME_LENGTH)]
Number = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
Word = Annotated[str, Meta(max_length=32)]


class Message(Struct, frozen=True):
    """The limits in its fields' types are checked when it is decoded."""


class Contact(Message, frozen=True):
    """One peer and the ways to reach it."""

    peer_id: PeerId
    addresses: Addresses = ()
    zone: Name = ""

    def __post_init__(self) -> None:
        check_addresses(self.addresses)


Contacts = Annotated[tuple[Contact, ...], Meta(max_length=limits.MAX_CONTACTS_SENT)]


def check_addresses(addresses: Addresses) -> None:
    if not all(is_host(host) and 0 < port < 65536 for host, port in addresses):
        raise ValueError("not an address")
