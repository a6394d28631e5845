from pathlib import Path

import pytest

from sncpeer.errors import ProtocolError, UsageError
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement, Publisher
from sncpeer.protocol.swarm_id import SwarmId, looks_like_id, parse_id

SAMPLES = Path(__file__).parents[1] / "samples"
PUBLISHER = Publisher(b"key", "sample")
CHANNEL = PUBLISHER.channel_id((Address("192.0.2.1", 7420),), ("udp://tracker.example:6969",))


def test_the_id_and_its_keys_are_frozen():
    text = (SAMPLES / "id-v2.txt").read_text().strip()
    assert (parse_id(text), CHANNEL.encode()) == (CHANNEL, text) and looks_like_id(text)
    assert CHANNEL.secret.hex() not in repr(CHANNEL)
    with pytest.raises(UsageError, match="of a channel"):
        SwarmId.parse(text)


def test_an_announcement_is_frozen():
    (path,) = SAMPLES.glob("home-v2/channels/*/*.version")
    opened = Announcement.open(bytes.fromhex(path.read_text()), CHANNEL.public_key)
    assert opened.swarm_id.secret == PUBLISHER.swarm_secret(opened.swarm_id.digest)
    assert PUBLISHER.announce(opened.number, opened.swarm_id) == opened


def test_the_key_and_the_name_both_make_the_channel():
    others = Publisher(b"key", "sampl"), Publisher(b"ekey", "sampl"), Publisher(b"ke", "sample")
    assert len({each.channel_id((), ()).public_key for each in (PUBLISHER, *others)}) == 4


def test_a_version_number_that_statuses_could_not_carry_is_refused():
    publisher = Publisher(b"key", "prod")
    signed = publisher.announce(1 << 63, SwarmId(bytes(32), 100, bytes(16), (), ()))
    with pytest.raises(ProtocolError, match="newer sncpeer"):
        Announcement.open(signed.encoded, publisher.channel_id((), ()).public_key)
