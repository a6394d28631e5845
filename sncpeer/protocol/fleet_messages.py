"""The messages of the links that carry statuses and a channel's versions, and never any content."""

from typing import Annotated

from pydantic import Field

from sncpeer import limits
from sncpeer.protocol.fields import Addresses, Contacts, Message, Name, PeerId, Port

KEY_BYTES = 8
WAITING, FETCHING, DONE, FAILED = "waiting", "fetching", "done", "failed"

Ancestors = Annotated[tuple[PeerId, ...], Field(max_length=limits.MAX_DEPTH)]  # the root first
Signed = Annotated[bytes, Field(max_length=2 * limits.MAX_ID_LENGTH)]
Number = Annotated[int, Field(ge=0, lt=1 << 63)]
Reason = Annotated[str, Field(max_length=limits.MAX_REASON_LENGTH)]
Word = Annotated[str, Field(max_length=32)]


class Greeting(Message):
    """The first message each way. The dialler speaks first, and asks to be the other's child."""

    peer_id: PeerId
    addresses: Addresses = ()
    port: Port = 0
    ancestors: Ancestors = ()
    anchored: bool = False  # its root is a seeder
    needy: bool = False  # it can reach nobody who has room, or is about to leave
    refusal: Word = ""
    contacts: Contacts = ()
    announcement: Signed = b""


class Lineage(Message):
    """From a parent whose own place in the tree has changed."""

    ancestors: Ancestors
    anchored: bool


class Watch(Message):
    """From a child: whether it, or somebody below it, wants everybody's status."""

    on: bool


class Status(Message):
    key: Annotated[bytes, Field(min_length=KEY_BYTES, max_length=KEY_BYTES)]  # outlasts a restart
    sequence: Number = 0  # a later status has a higher one
    name: Name = ""
    zone: Name = ""
    version: Number = 0
    state: Word = WAITING
    done: Number = 0  # bytes
    total: Number = 0
    rate: Number = 0  # bytes a second
    reason: Reason = ""  # for which it has failed or is held up
    hook: Reason = ""
    gone: bool = False


class Statuses(Message):
    """No more are sent on a link until these are `Heard`."""

    statuses: Annotated[tuple[Status, ...], Field(max_length=limits.MAX_STATUSES_SENT)]
    whole: bool = False  # to a child that watches: it now has all that the root has


class Heard(Message):
    pass


class Tally(Message):
    """From a parent: how many peers the root knows to have finished that version."""

    version: Number
    finished: Number


class Announce(Message):
    announcement: Signed


KINDS: dict[type[Message], str] = {
    Greeting: "greeting",
    Lineage: "lineage",
    Watch: "watch",
    Statuses: "statuses",
    Heard: "heard",
    Tally: "tally",
    Announce: "announce",
}
