import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.errors import UsageError
from sncpeer.protocol import swarm_id
from sncpeer.protocol.address import Address
from sncpeer.protocol.swarm_id import SwarmId, looks_like_id

FULL = SwarmId(
    bytes(range(32)),
    70_000,
    b"sixteen byte key",
    (Address("192.0.2.1", 7420), Address("2001:db8::1", 1), Address("origin.example", 65535)),
    ("udp://tracker.example:6969",),
)
SHORT = replace(FULL, addresses=FULL.addresses[:1], trackers=())


def sealed(body):
    return "snc" + swarm_id._to_base62(body + swarm_id._checksum(body))


def test_frozen_sample():
    text = (Path(__file__).parents[1] / "samples/id-v1.txt").read_text()
    assert SwarmId.parse(text) == FULL
    assert FULL.encode() == text.strip()


def test_one_short_word():
    assert SHORT.encode().isalnum()
    assert len(SHORT.encode()) <= 88


hosts = st.ip_addresses().map(str) | st.sampled_from(["a.example", "localhost", "fe80::1%eth0"])


@given(
    st.binary(min_size=32, max_size=32),
    st.integers(1, 1 << 29),
    st.lists(st.builds(Address, hosts, st.integers(1, 65535)), max_size=8),
)
def test_round_trip(digest, manifest_bytes, addresses):
    made = SwarmId(digest, manifest_bytes, digest[:16], tuple(addresses))
    assert SwarmId.parse(made.encode()) == made


@pytest.mark.parametrize(
    "form", [" {}{}\r\n", "'{}{}'", "\u201c{}{}\u201d", "{}\n   {}", "{}\\\n{}", "\ufeff<{}{}>"]
)
def test_pasting_is_forgiven(form):
    text = form.format(FULL.encode()[:40], FULL.encode()[40:])
    assert looks_like_id(text)
    assert SwarmId.parse(text) == FULL


def test_every_typo_and_cut_is_caught_and_never_echoed():
    text = SHORT.encode()
    for place, letter in enumerate(text):
        head, tail = text[:place], text[place + 1 :]
        for wrong in (head, head + tail, head + ("b" if letter == "a" else "a") + tail, head + "-"):
            with pytest.raises(UsageError, match=r"mistyped|not a swarm id") as caught:
                SwarmId.parse(wrong)
            assert text[4:12] not in str(caught.value)


def test_a_newer_version_says_to_upgrade():
    with pytest.raises(UsageError, match="upgrade"):
        SwarmId.parse(sealed(b"\3anything"))


@pytest.mark.parametrize(
    "tail",
    [b"\7", b"\1\0\0", b"\0\2a\x1b\0\1", b"\1\1\1\1\1\0\0", b"\3\1\xff", b"\1\1\1\1\1\0\1" * 9],
)
def test_a_good_checksum_does_not_excuse_bad_fields(tail):
    with pytest.raises(UsageError):
        SwarmId.parse(sealed(b"\1" + bytes(48) + b"\0\0\0\1" + tail))


@given(st.binary(max_size=40))
def test_whatever_parses_can_be_encoded_again(tail):
    with suppress(UsageError):
        parsed = SwarmId.parse(sealed(b"\1" + bytes(48) + b"\0\0\0\1" + tail))
        assert SwarmId.parse(parsed.encode()) == parsed


def test_limits():
    with pytest.raises(UsageError, match="manifest"):
        replace(FULL, manifest_bytes=1 << 31)
    longest = Address(".".join(["a" * 60] * 4), 1)
    with pytest.raises(UsageError, match="too long"):
        replace(FULL, addresses=(longest,) * 8, trackers=("u" * 255,) * 8).encode()
    with pytest.raises(UsageError, match="mistyped"):
        SwarmId.parse("snc" + "z" * 1_000_000)


def test_paths_do_not_look_like_ids():
    assert looks_like_id(FULL.encode()[:50])
    assert not any(map(looks_like_id, ["sncpeer", "", "./" + FULL.encode(), "snc" * 20 + ".bin"]))


def test_repr_hides_the_secret():
    assert "sixteen" not in f"{FULL} {FULL!r}"


def test_reading_an_id_imports_nothing_heavy():
    script = "import sys, sncpeer.protocol.swarm_id; print({'numpy', 'msgspec'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
