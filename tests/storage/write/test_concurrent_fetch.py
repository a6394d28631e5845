"""Several fetches at one output. These stand for other machines: none sees another's locks."""

import fcntl
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sncpeer.errors import DiskError
from sncpeer.storage.write import claim
from sncpeer.storage.write.concurrent_fetch import InTheWay, OutputTaken
from tests.storage.helpers import (
    DATA,
    fetch,
    make,
    opened,
    partial_content,
    quiet,
    read,
    seed,
    store,
)


@pytest.fixture
def apart(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(claim, "_machine", lambda _, count=itertools.count(): str(next(count)))  # noqa: B008
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)


@pytest.fixture
def other(tmp_path, content):
    """Other bytes of the same names and sizes, except in the first segment."""
    data = DATA[:300_000] + DATA[300_000:][::-1]
    different = data if content is DATA else content | {"big": data}
    return seed(make(tmp_path / "other", {"model": different}) / "model")


def fall_silent(place):
    claim.read_claim(place / "model.sncpart/v2").expire()


@pytest.mark.parametrize("same", [True, False], ids=["same", "different"])
def test_a_fetch_taken_for_dead_can_neither_publish_nor_touch_the_result(
    apart, source, other, place, same, system_calls
):
    winner = source if same else other
    with opened(source, place) as slow:
        store(source, slow, [0, 1])
        fall_silent(place)
        with opened(winner, place) as fast:
            assert sum(fast.held) == (8 if same else 5)
            store(winner, fast, [1, 2])
            fast.finish()
        # Bytes that are not even the content's show that its writes lead nowhere.
        with pytest.raises(OutputTaken):
            slow.write_blocks(0, bytes(12 * source.manifest.layout.block_bytes))
            slow.finish()
    assert read(place) == {"model": read(winner.path)}


def test_a_fetch_that_is_complete_when_it_is_ousted_does_not_publish(apart, source, other, place):
    with opened(source, place) as slow:
        store(source, slow)
        fall_silent(place)
        with opened(other, place) as fast:
            with pytest.raises(OutputTaken):
                slow.finish()
            slow.close()
            store(other, fast)
            fast.finish()
    assert read(place) == {"model": read(other.path)}


def test_a_partial_that_was_left_in_good_order_is_resumed_where_it_lies(apart, source, place):
    with opened(source, place) as first:
        store(source, first, [0])
    inode = partial_content(place).stat().st_ino
    assert fetch(source, place).stat().st_ino == inode


def test_a_live_fetch_of_other_content_is_refused(apart, source, other, place, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.01)
    with opened(source, place):
        with pytest.raises(OutputTaken) as caught:
            opened(other, place)
        with pytest.raises(InTheWay, match="another fetch is writing"):
            caught.value.wait(quiet)


@pytest.mark.parametrize("record", [None, b"", b'{"run": [', b"[]"])
def test_silence_ends_a_claim_whatever_its_clock_or_record_says(
    apart, source, content, place, monkeypatch, record
):
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.1)
    with opened(source, place):
        if record is not None:
            make(place / "model.sncpart/v2/1", record)
        os.utime(place / "model.sncpart/v2/1", (1 << 32, 1 << 32))
        with pytest.raises(OutputTaken) as caught:
            opened(source, place)
        caught.value.wait(quiet)
        fetch(source, place)
    assert read(place) == {"model": content}


def test_a_frozen_fetch_on_this_machine_keeps_its_claim(source, place, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0)
    with opened(source, place):
        with pytest.raises(OutputTaken) as caught:
            opened(source, place)
        with pytest.raises(DiskError, match="another fetch is writing"):
            caught.value.wait(quiet)


@pytest.mark.parametrize("force", [False, True])
def test_a_crowd_ends_with_one_copy_and_nothing_else(
    apart, source, content, place, force, system_calls
):
    def take_part(_):
        for _ in range(50):
            try:
                return fetch(source, place / "new/out", force)
            except OutputTaken as taken:
                taken.wait(quiet)
        return None

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(take_part, range(12))) == {place / "new/out"}
    assert read(place) == {"new": {"out": content}}


def test_a_copy_that_appears_meanwhile_is_the_result(source, content, place):
    with opened(source, place) as download:
        store(source, download)
        make(place / "model", content)
        download.finish()
    assert read(place) == {"model": content}
