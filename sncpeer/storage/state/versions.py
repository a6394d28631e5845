"""What a machine remembers of a channel: its history, some manifests, its machines and peers.

So a restart can neither go back to an earlier version nor lose touch with the others. Each history
has a file of its own, so processes that share the folder cannot undo each other's. These functions
block; docs/internals/formats.md gives the names.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import DiskError, IntegrityError, ProtocolError
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement, History
from sncpeer.protocol.fields import Addresses, check_addresses
from sncpeer.protocol.fleet_messages import Status
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import ChannelId, SwarmId, key_of, parse_id
from sncpeer.storage import system
from sncpeer.storage.state.digests import load_digests
from sncpeer.storage.state.home import home, read_text, write_private


class Versions:
    def __init__(self, channel: ChannelId) -> None:
        self._channel = channel
        self._folder = _folder(channel)
        with system.explained("create", self._folder):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)

    @classmethod
    def existing(cls, channel: ChannelId) -> "Versions | None":
        with suppress(DiskError, OSError):
            return cls(channel) if _folder(channel).is_dir() else None
        return None

    def latest(self) -> History:
        return max(self._histories().values(), key=lambda each: each.rank, default=History())

    def keep(self, history: History) -> None:
        live, number, _ = history.rank
        files = {f"{live}.version": history.announcement, f"{number}.history": history.encoded}
        known = self._histories()
        for name, encoded in files.items():
            if encoded and not (self._folder / name in known and history in known.values()):
                write_private(self._folder / name, encoded.hex() + "\n")
        latest = max([history, *known.values()], key=lambda each: each.rank)
        needed = f"{latest.rank[0]}.version", f"{latest.number}.history"
        outdated = [path for path in known if path.name not in needed]
        listed = {each.digest.hex() for each in latest.versions}
        for suffix in (".manifest", ".source"):
            paths = list(self._folder.glob(f"*{suffix}"))
            if len(paths) > limits.MAX_VERSIONS:
                outdated += [path for path in paths if path.stem not in listed]
        for path in outdated:
            with suppress(OSError):
                path.unlink()

    def manifest(self, swarm_id: SwarmId) -> Manifest | None:
        return read_manifest(self._manifest_path(swarm_id.digest), swarm_id)

    def manifests(self, first: bytes) -> Iterator[Manifest]:
        """All that are stored and whole, beginning with the one of that digest."""
        for path in sorted(self._folder.glob("*.manifest"), key=lambda p: p.stem != first.hex()):
            with suppress(OSError, IntegrityError):
                if (manifest := Manifest.decode(path.read_bytes())).digest.hex() == path.stem:
                    yield load_digests(manifest)

    def keep_manifest(self, manifest: Manifest) -> None:
        write_manifest(self._manifest_path(manifest.digest), manifest)

    def source(self, digest: bytes) -> Path | None:
        """Where that content was, when it was published from this machine."""
        with suppress(ValueError, TypeError):
            return Path(json.loads(read_text(self._folder / f"{digest.hex()}.source", "a path")))
        return None

    def keep_source(self, manifest: Manifest, path: Path) -> None:
        """The channel's id is kept too, as its name alone does not give its addresses."""
        self.keep_manifest(manifest)
        write_private(self._folder / f"{manifest.digest.hex()}.source", json.dumps(str(path)))
        write_private(self._folder / "id", self._channel.encode() + "\n")

    def published_id(self) -> ChannelId | None:
        with suppress(ValueError):
            if isinstance(found := parse_id(read_text(self._folder / "id", "an id")), ChannelId):
                return found
        return None

    def machines(self) -> list[Status]:
        """None, if they are missing or damaged."""
        with suppress(OSError, msgspec.DecodeError):
            data = (self._folder / "machines.json").read_bytes()
            return msgspec.json.decode(data, type=list[Status])[: limits.MAX_FLEET]
        return []

    def keep_machines(self, statuses: Iterable[Status]) -> None:
        """Together with those that are there, which another process may have heard of."""
        ordered = sorted([*self.machines(), *statuses], key=lambda each: each.sequence)
        latest = list({each.key: each for each in ordered}.values())
        latest.sort(key=lambda each: -each.version)
        text = msgspec.json.encode(latest[: limits.MAX_FLEET]).decode()
        write_private(self._folder / "machines.json", text + "\n")

    def contacts(self) -> list[tuple[Address, ...]]:
        """None, if they are missing or damaged."""
        try:
            text = read_text(self._folder / "peers.json", "the list of peers")
            contacts = msgspec.json.decode(text, type=list[Addresses])[: limits.MAX_CONTACTS]
            for addresses in contacts:
                check_addresses(addresses)
        except (ValueError, msgspec.DecodeError):
            return []
        return contacts

    def keep_contacts(self, contacts: Iterable[tuple[Address, ...]]) -> None:
        write_private(self._folder / "peers.json", json.dumps(list(contacts)) + "\n")

    def _manifest_path(self, digest: bytes) -> Path:
        return self._folder / f"{digest.hex()}.manifest"

    def _histories(self) -> dict[Path, History]:
        found, key = dict[Path, History](), self._channel.public_key
        for path in (*self._folder.glob("*.history"), *self._folder.glob("*.version")):
            with suppress(ValueError, ProtocolError):
                encoded = bytes.fromhex(read_text(path, "the version"))
                if path.suffix == ".history":
                    found[path] = History.open(encoded, key)
                else:
                    earlier = next(iter(found.values()), History())
                    found[path] = earlier.after(Announcement.open(encoded, key))
        return found


def _folder(channel: ChannelId) -> Path:
    return home() / "channels" / f"v1-{key_of(channel)}"


def published_names() -> list[str]:
    """Of the channels that have been published from this state folder."""
    names = set()
    for path in home().glob("channels/v1-*/id"):
        with suppress(ValueError):
            if isinstance(channel := parse_id(read_text(path, "an id")), ChannelId):
                names.add(Versions(channel).latest().name)
    return sorted(names - {""})


def read_manifest(path: Path, swarm_id: SwarmId) -> Manifest | None:
    """The stored manifest, unless it is missing or damaged."""
    try:
        with open(path, "rb") as file:
            data = file.read(swarm_id.manifest_bytes)
    except OSError:
        return None
    is_whole = blake3(data).digest() == swarm_id.digest
    return load_digests(Manifest.decode(data)) if is_whole else None


def write_manifest(path: Path, manifest: Manifest) -> None:
    """No need for one step: a torn manifest fails its digest, and is fetched again."""
    with system.explained("write", path), open(path, "wb") as file:
        file.write(manifest.encoded)
        file.flush()
        system.sync_file(file.fileno(), path)
