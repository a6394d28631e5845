"""The messages of the links that carry statuses and a channel's versions, and never any content."""

from typing import Annotated

from msgspec import Meta

from sncpeer import limits
from sncpeer.protocol.fields import Contact, Contacts, Message, Name, PeerId, Port, Word

KEY_BYTES = 8
WAITING, FETCHING, DONE, FAILED = "waiting", "fetching", "done", "failed"

Ancestors = Annotated[tuple[PeerId, ...], Meta(max_length=limits.MAX_DEPTH)]  # the root first
Signed = Annotated[bytes, Meta(max_length=2 * limits.MAX_ID_LENGTH)]
Number = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
Reason = Annotated[str, Meta(max_length=limits.MAX_REASON_LENGTH)]


class Greeting(Contact, frozen=True):
    """The first message each way. The dialler speaks first, and asks to be the other's child."""

    port: Port = 0
    ancestors: Ancestors = ()
    anchored: bool = False  # its root is a seeder
    needy: bool = False  # it can reach nobody who has room, or is about to leave
    refusal: Word = ""
    contacts: Contacts = ()
    announcement: Signed = b""


class Lineage(Message, frozen=True):
    """From a parent whose own place in the tree has changed."""

    ancestors: Ancestors
    anchored: bool


class Watch(Message, frozen=True):
    """From a child: whether it, or somebody below it, wants everybody's status."""

    on: bool


class Status(Message, frozen=True):
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]  # outlasts a restart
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


class Statuses(Message, frozen=True):
    """No more are sent on a link until these are `Heard`."""

    statuses: Annotated[tuple[Status, ...], Meta(max_length=limits.MAX_STATUSES_SENT)]
    whole: bool = False  # to a child that watches: it now has all that the root has


class Heard(Message, frozen=True):
    pass


class Tally(Message, frozen=True):
    """From a parent: how many peers the root knows to have finished that version."""

    version: Number
    finished: Number


class Announce(Message, frozen=True):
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
