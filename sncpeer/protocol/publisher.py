"""All that the holder of a channel's key can do to its history: add, promote and roll back."""

from collections.abc import Iterable, Sequence

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import msgpack, structs

from sncpeer import limits
from sncpeer.protocol import channel, keys
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement, History, HistoryFields, Version
from sncpeer.protocol.swarm_id import ChannelId, SwarmId


class Publisher:
    def __init__(self, user_key: bytes, name: str) -> None:
        self.name = name
        self._seed = keys.channel_seed(user_key, name)
        self._key = Ed25519PrivateKey.from_private_bytes(self._seed)
        self.public_key = self._key.public_key().public_bytes_raw()

    def channel_id(self, addresses: tuple[Address, ...], trackers: tuple[str, ...]) -> ChannelId:
        return ChannelId(self.public_key, keys.channel_secret(self._seed), addresses, trackers)

    def swarm_secret(self, digest: bytes) -> bytes:
        """The same content in two channels makes two swarms."""
        return keys.swarm_secret(self._seed, digest)

    def announce(self, number: int, swarm_id: SwarmId) -> Announcement:
        body = number.to_bytes(channel.NUMBER_BYTES) + swarm_id.encode().encode()
        return Announcement(number, swarm_id, self._signed(channel.ANNOUNCEMENT_CONTEXT, body))

    def add(self, history: History, version: Version, hold: bool, above: int = 0) -> History:
        """It takes the place of any held version. Its number is raised as far as is needed.

        The history's own number will be higher than `above` too.
        """
        top = max([history.number, *(each.number for each in history.versions)])
        # By more than one, so that two publishers are unlikely to pick the same number.
        number = max(version.number, top + 1 + int.from_bytes(version.digest[:1]))
        same, earlier = history.held if hold else history.live, history.versions
        canaries: tuple[str, ...] = ()
        if same and same.digest == version.digest and version.label in ("", same.label):
            # A publisher that was only started again leaves the history as it was.
            kept = {"label": same.label, "restores": version.restores or same.restores}
            version, canaries = structs.replace(version, **kept), history.canaries * hold
            earlier = tuple(each for each in earlier if each != same)
        version = structs.replace(version, number=number, was_live=not hold)
        live, held = (history.live, version) if hold else (version, None)
        return self._sign(max(number, above + 1), (version, *earlier), live, held, canaries)

    def promote(self, history: History, names: Sequence[str]) -> History:
        """Have the held version put in place by these machines too or, with none, by all."""
        assert history.held is not None
        number, held = history.number + 1, history.held
        if names:
            canaries = tuple(dict.fromkeys([*history.canaries, *names]))
            return self._sign(number, history.versions, history.live, held, canaries)
        live = structs.replace(held, was_live=True)
        return self._sign(number, [live if v == held else v for v in history.versions], live)

    def withdraw(self, history: History) -> History:
        """Drop the held version, so that canaries go back to the live one."""
        return self._sign(history.number + 1, history.versions, history.live)

    def _sign(
        self,
        number: int,
        versions: Iterable[Version],
        live: Version | None,
        held: Version | None = None,
        canaries: tuple[str, ...] = (),
    ) -> History:
        latest = sorted(
            versions, key=lambda each: (each in (live, held), each.number), reverse=True
        )
        fields = HistoryFields(
            number,
            self.name,
            tuple(sorted(latest[: limits.MAX_VERSIONS], key=lambda each: -each.number)),
            self.announce(live.number, live.swarm_id).encoded if live else b"",
            held.number if held else 0,
            canaries,
        )
        signed = self._signed(channel.HISTORY_CONTEXT, msgpack.encode(fields))
        return History.open(signed, self.public_key)

    def _signed(self, context: bytes, body: bytes) -> bytes:
        return channel.FORMAT + body + self._key.sign(context + channel.FORMAT + body)


def previous(history: History) -> Version | None:
    """What was live before the live version. After a rollback, that is one further back."""
    if (live := history.live) is None:
        return None
    before = live.restores or live.number
    earlier = (each for each in history.versions if each.number < before and each.was_live)
    return next((each for each in earlier if each.digest != live.digest), None)
