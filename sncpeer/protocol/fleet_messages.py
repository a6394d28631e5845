"""The messages of the links that carry statuses and a channel's versions, and never any content."""

from typing import Annotated

from msgspec import Meta

from sncpeer import limits
from sncpeer.protocol.fields import Contact, Contacts, Message, Name, Number, PeerId, Port, Word

KEY_BYTES = 8
MARK_BYTES = 8  # the start of a manifest's digest
WAITING, FETCHING, HELD, DONE, FAILED = "waiting", "fetching", "held", "done", "failed"

Ancestors = Annotated[tuple[PeerId, ...], Meta(max_length=limits.MAX_DEPTH)]  # the root first
Signed = Annotated[bytes, Meta(max_length=2 * limits.MAX_ID_LENGTH)]
Mark = Annotated[bytes, Meta(max_length=MARK_BYTES)]
Reason = Annotated[str, Meta(max_length=limits.MAX_REASON_LENGTH)]
SignedHistory = Annotated[bytes, Meta(max_length=limits.MAX_HISTORY_BYTES)]
Age = Annotated[float, Meta(ge=0)]  # seconds since it was signed; infinite if that is not known


class Announce(Message, frozen=True):
    announcement: Signed
    history: SignedHistory = b""
    age: Age | None = None  # release 0.2 gives neither


class Greeting(Contact, frozen=True):
    """The first message each way. The dialler speaks first, and asks to be the other's child."""

    port: Port = 0
    ancestors: Ancestors = ()
    anchored: bool = False  # its root is a seeder
    needy: bool = False  # it can reach nobody who has room, or is about to leave
    refusal: Word = ""
    contacts: Contacts = ()
    announcement: Signed = b""  # this and the next two are as in `Announce`
    history: SignedHistory = b""
    age: Age | None = None


class Lineage(Message, frozen=True):
    """From a parent whose own place in the tree has changed."""

    ancestors: Ancestors
    anchored: bool


class Watch(Message, frozen=True):
    """From a child: whether it, or somebody below it, wants everybody's status."""

    on: bool


class Status(Message, frozen=True, omit_defaults=True):
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]  # outlasts a restart
    sequence: Number = 0  # a later status has a higher one
    name: Name = ""
    zone: Name = ""
    version: Number = 0  # that `state` is about
    state: Word = WAITING
    done: Number = 0  # bytes
    total: Number = 0
    rate: Number = 0  # bytes a second
    reason: Reason = ""  # for which it has failed or is held up
    hook: Reason = ""
    gone: bool = False
    placed: Number = 0  # the version that is in place
    label: Name = ""  # of that one
    # The versions that it has in place, or has kept. Release 0.2 does not say.
    has: Annotated[tuple[Mark, ...], Meta(max_length=limits.MAX_KEPT + 2)] | None = None
    remembered: bool = False  # it is an earlier word of that peer's, from somebody else's memory
    forgotten: bool = False  # the user has said that this peer will not be back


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


KINDS: dict[type[Message], str] = {
    Greeting: "greeting",
    Lineage: "lineage",
    Watch: "watch",
    Statuses: "statuses",
    Heard: "heard",
    Tally: "tally",
    Announce: "announce",
}
