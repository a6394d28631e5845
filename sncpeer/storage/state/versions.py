"""What a machine remembers of a channel: its latest version, that one's manifest, and some peers.

So a restart can neither go back to an earlier version nor lose touch with the others. Each version
has a file of its own, so processes that share the folder cannot undo each other's. These functions
block; docs/internals/formats.md gives the names.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec
from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement
from sncpeer.protocol.fields import Addresses, check_addresses
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import ChannelId, SwarmId, key_of
from sncpeer.storage import system
from sncpeer.storage.state.home import home, read_text, write_private


class Versions:
    def __init__(self, channel: ChannelId) -> None:
        self._public_key = channel.public_key
        self._folder = home() / "channels" / f"v1-{key_of(channel)}"
        with system.explained("create", self._folder):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)

    def latest(self) -> Announcement | None:
        return max(self._announcements().values(), key=lambda each: each.number, default=None)

    def keep(self, announcement: Announcement) -> None:
        path = self._folder / f"{announcement.number}.version"
        write_private(path, announcement.encoded.hex() + "\n")
        known = self._announcements()
        latest = max([announcement, *known.values()], key=lambda each: each.number)
        outdated = [path for path, each in known.items() if each.number < latest.number]
        outdated += set(self._folder.glob("*.manifest")) - {self._manifest_path(latest.swarm_id)}
        for path in outdated:
            with suppress(OSError):
                path.unlink()

    def manifest(self, swarm_id: SwarmId) -> Manifest | None:
        return read_manifest(self._manifest_path(swarm_id), swarm_id)

    def keep_manifest(self, swarm_id: SwarmId, manifest: Manifest) -> None:
        write_manifest(self._manifest_path(swarm_id), manifest)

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

    def _manifest_path(self, swarm_id: SwarmId) -> Path:
        return self._folder / f"{swarm_id.digest.hex()}.manifest"

    def _announcements(self) -> dict[Path, Announcement]:
        found = {}
        for path in self._folder.glob("*.version"):
            with suppress(ValueError, ProtocolError):
                encoded = bytes.fromhex(read_text(path, "the version"))
                found[path] = Announcement.open(encoded, self._public_key)
        return found


def read_manifest(path: Path, swarm_id: SwarmId) -> Manifest | None:
    """The stored manifest, unless it is missing or damaged."""
    try:
        with open(path, "rb") as file:
            data = file.read(swarm_id.manifest_bytes)
    except OSError:
        return None
    return Manifest.decode(data) if blake3(data).digest() == swarm_id.digest else None


def write_manifest(path: Path, manifest: Manifest) -> None:
    """No need for one step: a torn manifest fails its digest, and is fetched again."""
    with system.explained("write", path), open(path, "wb") as file:
        file.write(manifest.encoded)
        file.flush()
        system.sync_file(file.fileno(), path)
