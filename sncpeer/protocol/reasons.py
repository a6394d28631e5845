"""Why a link is refused, and why one ends."""

from enum import Enum, StrEnum, auto
from typing import NamedTuple


class Refusal(StrEnum):
    """The answer to a greeting, as it is sent. A later release may send other words."""

    VERSION = "version"
    SELF = "self"  # the address led back to the dialler
    BANNED = "banned"
    COMPLETE = "complete"  # neither wants anything
    EMPTY = "empty"  # neither has the manifest
    DUPLICATE = "duplicate"
    FULL = "full"
    OTHER_CONTENT = "it has another version"  # of a URL
    # In the fleet's tree only:
    LEAVING = "leaving"
    RELATED = "related"  # the dialler is an ancestor or a child already
    NO_BETTER = "no better"  # than the tree that the dialler is in


class Cause(Enum):
    UNNEEDED = auto()  # we closed it, through no fault of the other end's
    SILENT = auto()  # nothing came in time
    BROKEN = auto()  # the other end closed it, or the network failed
    MISBEHAVED = auto()  # the other end broke the protocol, or sent bad packets


class Reason(NamedTuple):
    text: str  # for people; code looks only at the cause
    cause: Cause = Cause.UNNEEDED


SHUTTING_DOWN = Reason("shutting down")
