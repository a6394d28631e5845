"""What the messages of a swarm's links and of its fleet's links have in common."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from sncpeer import limits
from sncpeer.protocol.address import Address, is_host

PEER_ID_BYTES = 16


def _checked(address: Address) -> Address:
    if not (is_host(address.host) and 0 < address.port < 65536):
        raise ValueError("not an address")
    return address


PeerId = Annotated[bytes, Field(min_length=PEER_ID_BYTES, max_length=PEER_ID_BYTES)]
Addresses = Annotated[
    tuple[Annotated[Address, AfterValidator(_checked)], ...],
    Field(max_length=limits.MAX_ID_ADDRESSES),
]
Port = Annotated[int, Field(ge=0, le=65535)]
Name = Annotated[str, Field(max_length=limits.MAX_NAME_LENGTH)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class Contact(Message):
    """One peer and the ways to reach it."""

    peer_id: PeerId
    addresses: Addresses
    zone: Name = ""


Contacts = Annotated[tuple[Contact, ...], Field(max_length=limits.MAX_CONTACTS_SENT)]
