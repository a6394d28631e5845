from pathlib import Path

import pytest
from msgspec import structs

from sncpeer.errors import ProtocolError, UsageError
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement, History, Version
from sncpeer.protocol.publisher import Publisher, previous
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


def version(content, label="", time=1_700_000_000_000):
    swarm_id = SwarmId(bytes([content]) * 32, 100, bytes(16))
    return Version(time, swarm_id.encode(), time, label, files=2, size=3)


def history(*labels):
    made = History()
    for content, label in enumerate(labels):
        made = PUBLISHER.add(made, version(content, label), hold=label.endswith("?"))
    return made


def test_a_history_is_frozen():
    encoded = (SAMPLES / "history-v1.bin").read_bytes()
    opened = History.open(encoded, CHANNEL.public_key)
    assert (opened.name, opened.live.label, opened.held.label) == ("sample", "a", "b?")
    assert (opened.version_for("gpu"), opened.version_for("other")) == (opened.held, opened.live)
    assert PUBLISHER.promote(history("a", "b?"), ["gpu"]) == opened
    with pytest.raises(ProtocolError, match="not signed"):
        History.open(encoded.replace(b"gpu", b"cpu"), CHANNEL.public_key)
    with pytest.raises(ProtocolError, match="not signed"):
        History.open(opened.announcement, CHANNEL.public_key)


def test_only_a_promotion_to_all_changes_the_announcement_and_each_step_outranks_the_last():
    steps = [history("a"), held := history("a", "b?")]
    steps += [canary := PUBLISHER.promote(held, ["gpu"]), PUBLISHER.withdraw(canary)]
    assert len({each.announcement for each in steps}) == 1
    assert [each.rank for each in steps] == sorted({each.rank for each in steps})
    promoted = PUBLISHER.promote(canary, [])
    assert Announcement.open(promoted.announcement, CHANNEL.public_key).number == held.held.number


def test_publishing_the_same_again_keeps_its_label_its_canaries_and_its_place():
    canary = PUBLISHER.promote(history("a", "b?"), ["gpu"])
    again = PUBLISHER.add(canary, version(1), hold=True)
    assert ([each.label for each in again.versions], again.canaries) == (["b?", "a"], ("gpu",))
    assert PUBLISHER.add(canary, version(2), hold=True).canaries == ()


def test_rollbacks_go_further_back_and_pass_over_what_was_never_live():
    made = history("a", "b", "c?", "d")
    back = structs.replace(previous(made), restores=previous(made).number)
    made = PUBLISHER.add(made, back, hold=False)
    assert (made.live.label, previous(made).label) == ("b", "a")
    assert previous(history("a")) is None


def test_the_live_version_outlasts_any_number_of_held_ones():
    made = history("a", *(f"{number}?" for number in range(40)))
    assert (len(made.versions), made.live.label, made.held.label) == (32, "a", "39?")
