from contextlib import ExitStack

import pytest

from sncpeer import limits
from sncpeer.node.memory import Memory

SEGMENT = limits.MAX_SEGMENT_BYTES


def test_a_newcomer_gets_its_part_as_soon_as_the_first_has_let_go_of_it():
    memory = Memory(5 * SEGMENT)
    with memory.share(SEGMENT, 4, 0) as first:
        memory.update(first, 4, 0, 0)
        with memory.share(SEGMENT, 4, 1) as second:
            assert (first.slots, second.slots) == (2, 0)
            memory.update(first, 2, 0, 1)
            assert (first.slots, second.slots) == (2, 2)
            assert memory.reserved == 4 * SEGMENT
        memory.update(first, 2, 0, 2)
        assert first.slots == 4
    assert memory.reserved == 0


def test_too_many_take_turns_and_a_turn_ends_only_once_it_has_kept_something():
    memory = Memory(3 * SEGMENT)
    with ExitStack() as stack:
        shares = [stack.enter_context(memory.share(SEGMENT, 4, 0)) for _ in range(3)]
        memory.update(shares[0], 1, 0, 100)
        assert [share.slots for share in shares] == [1, 1, 0]
        memory.update(shares[0], 1, 99, 100)
        memory.update(shares[0], 0, 99, 100)
        assert [share.slots for share in shares] == [0, 1, 1]


def test_a_window_grows_for_a_long_link_and_only_as_far_as_the_limit():
    for most, slots in [(6, 5), (12, 8), (100, 20)]:
        memory = Memory(6 * SEGMENT, most * SEGMENT)
        with memory.share(SEGMENT, 4, 0) as share:
            assert share.slots == 4
            share.most = 20
            memory.update(share, 4, 0, 0)
            assert share.slots == slots


@pytest.mark.parametrize(
    ("given", "limit", "slots"), [(None, 200, 1), (1024, 400, 6), (160, 9999, 4)]
)
def test_the_containers_limit_holds_whatever_is_asked_for(monkeypatch, given, limit, slots):
    monkeypatch.setattr("sncpeer.node.memory.usable_memory", lambda: limit << 20)
    with Memory.for_process(given and given << 20, shared=False).share(SEGMENT, 64, 0) as share:
        assert share.slots == slots


def cached_segments(memory):
    for block in range(100):
        memory.cache.put("swarm", block, "rows", SEGMENT)
    return sum(memory.cache.peek("swarm", block) is not None for block in range(100))


@pytest.mark.parametrize(
    ("given", "shared", "fetches", "is_blind", "mib"),
    [
        (None, False, 0, False, 96),
        (None, False, 1, False, 160),
        (None, False, 1, True, 192),
        (160 << 20, False, 1, True, 160),
        (None, True, 2, False, 448),
        (None, True, 9, False, 448),
    ],
)
def test_windows_and_the_cache_together_keep_to_the_documented_size(
    monkeypatch, given, shared, fetches, is_blind, mib
):
    monkeypatch.setattr("sncpeer.node.memory.usable_memory", lambda: 64 << 30)
    memory = Memory.for_process(given, shared)
    with ExitStack() as stack:
        shares = [stack.enter_context(memory.share(SEGMENT, 4, 0)) for _ in range(fetches)]
        for share in shares:
            share.is_blind = is_blind
            memory.update(share, 0, 0, 0)
        assert memory.reserved + cached_segments(memory) * SEGMENT == mib << 20
