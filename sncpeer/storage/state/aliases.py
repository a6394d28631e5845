"""What may stand for a channel's id: its name on the publisher, and its path on a follower."""

from pathlib import Path
from typing import NamedTuple

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address
from sncpeer.protocol.publisher import Publisher
from sncpeer.protocol.swarm_id import AnyId, looks_like_id, parse_id
from sncpeer.storage.state.home import given_key, has_user_key, user_key
from sncpeer.storage.state.receipts import read_following
from sncpeer.storage.state.versions import Versions, published_names
from sncpeer.text import listed, printable


class Resolved(NamedTuple):
    id: AnyId
    follower: tuple[Address, ...] = ()  # where the one on this machine listens
    name: str = ""  # of the channel, if that is what was given


def resolve(text: str, may_be_unknown: bool = False) -> Resolved:
    """`may_be_unknown`: with SNCPEER_SECRET, take any name for a channel's. It blocks."""
    if "://" in text:
        raise UsageError("a URL is for `fetch`, `seed` and `add` alone; give an id")
    if looks_like_id(text) or not text or "\0" in text:
        return Resolved(parse_id(text))
    publisher = None
    if len(text) <= limits.MAX_NAME_LENGTH and printable(text) == text and has_user_key():
        publisher = Publisher(user_key(), text)
        versions = Versions.existing(channel := publisher.channel_id((), ()))
        if versions:
            return Resolved(versions.published_id() or channel, name=text)
    if (following := read_following(Path(text).absolute())).id:
        return Resolved(parse_id(following.id), following.addresses)
    if publisher and may_be_unknown and given_key():
        return Resolved(publisher.channel_id((), ()), name=text)
    try:
        return Resolved(parse_id(text))
    except UsageError as error:
        if not (has_user_key() and (names := published_names())):
            raise
        raise UsageError(f"{error}, or one of the channels {listed(names)}") from None
