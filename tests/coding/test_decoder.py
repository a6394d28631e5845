import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.coding.burst import Burst
from sncpeer.coding.code import complexity_bound
from sncpeer.coding.decoder import Decoder
from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from tests.coding.packets import Source, codes

seeds = st.integers(0, 2**32)


def test_the_papers_example_state_by_state():
    states = []

    class Watched(Decoder):
        def _learn(self, packets):
            super()._learn(packets)
            states.append(self.state())

    code = parse_code("grid:rows=2,columns=2")
    source, decoder = Source(code, 8), Watched(code, 8, inactivation=False)
    for c, row, state in [
        (1, b"\3\5", (0, 1, 0, 0)),
        (2, b"\7\2", (0, 1, 1, 0)),
        (0, b"\1\2", (1, 1, 1, 0)),
    ]:
        decoder.add(source.combine(c, row))
        assert decoder.state() == state
    decoder.add(source.combine(0, b"\1\3"))  # (2, 1, 1, 0), where the paper's account begins
    assert states == [(2, 1, 2, 1), (2, 2, 2, 1), (2, 2, 2, 2)]
    assert decoder.flush() == [0, 1]
    assert np.array_equal(decoder.data, source.data)
    assert decoder.complexity == 2


@given(codes(), seeds)
def test_back_substitution_keeps_to_theorem_1(code, seed):
    source, decoder = Source(code, 3, seed), Decoder(code, 3, inactivation=False)
    while not decoder.solve():
        decoder.add(source.coded())
    decoder.flush()
    assert np.array_equal(decoder.data, source.data)
    assert min(code.sizes) <= decoder.complexity <= complexity_bound(code) <= max(code.sizes)


def test_theorem_1_is_tight_when_the_largest_class_comes_first():
    code = parse_code("chunked:k=16,d=4+bridge:size=10")
    source, decoder = Source(code, 0), Decoder(code, 0, inactivation=False)
    for c in 4, 0, 1, 2, 3:
        decoder.add(source.coded(c, 12))
    assert decoder.complexity == complexity_bound(code) == 4 + 10 * (10 - 4) / 16


@given(codes(), seeds, st.booleans())
def test_each_block_is_returned_once_and_never_written_again(code, seed, inactivation):
    source, decoder = Source(code, 5, seed), Decoder(code, 5, inactivation)
    shadow = Decoder(code, 0, inactivation)
    blocks, truth = (each.reshape(code.blocks, -1) for each in (decoder.data, source.data))
    held = set()
    while len(held) < code.blocks:
        burst = source.awkward(most=3)
        for each in decoder, shadow:
            each.add(burst)
            each.solve()
        if source.rng.random() < 0.05:
            block = int(source.rng.integers(code.blocks))
            blocks[block] = truth[block]
            decoder.assume([block])
            shadow.assume([block])
            held.add(block)
        assert (shadow.unknown, shadow.complexity) == (decoder.unknown, decoder.complexity)
        if source.rng.random() < 0.3:
            targets = [out for step in decoder._plan.steps for out in written_by(step)]
            assert not any(np.shares_memory(out, blocks[b]) for out in targets for b in held)
            finished = decoder.flush()
            assert held.isdisjoint(finished)
            held.update(finished)
            assert np.array_equal(blocks[list(held)], truth[list(held)])
    assert decoder.complete


def written_by(step):
    return [step.args[0]] if step.func is np.copyto else map(np.asarray, step.args[2])


def test_payloads_wait_for_flush_and_are_then_let_go():
    code = parse_code("chunked:k=8,d=4")
    data = np.zeros((8, 16), np.uint8)
    source, decoder = Source(code, 16), Decoder(code, 16, data=data)
    burst = source.coded(1, 5)
    memory = np.array(burst.payloads)
    burst.payloads, alive = memoryview(memory), weakref.ref(memory)
    decoder.add(burst)
    del burst, memory
    assert decoder.unknown == 4
    assert alive() is not None and not data.any()
    assert decoder.flush() == [1]
    assert alive() is None and np.array_equal(data[4:], source.data[4:])


def test_uncoded_packets_cost_no_arithmetic():
    code = parse_code(DEFAULT_CODE)
    source, decoder = Source(code, 64), Decoder(code, 64)
    decoder.add(source.uncoded(len(code.classes) - 1, 3, 20))
    for block in range(code.blocks):
        decoder.add(source.uncoded(block, 0, code.block_size))
        assert block in decoder.flush()
    assert decoder.complete and decoder.complexity == 0
    assert np.array_equal(decoder.data, source.data)


@pytest.mark.parametrize("readonly", [False, True])
def test_payloads_that_lie_in_place_are_not_copied(readonly):
    code = parse_code("chunked:k=8,d=4+bridge:size=4")
    source, decoder = Source(code, 16), Decoder(code, 16)
    decoder.data[:] = source.data
    bridge = int(code.classes[2][1])
    # A bridge's member, a run, and whole blocks of which some packets are known by then.
    for c, first, count, start in (2, 1, 1, bridge), (1, 1, 2, 5), (0, 0, 4, 0), (1, 0, 4, 4):
        place = decoder.data[start : start + count].data.cast("B")
        decoder.add(Burst(c, count, None, place.toreadonly() if readonly else place, first))
    assert decoder.complete and not decoder._plan.steps
    assert decoder.flush() == [0, 1]


def test_a_few_bridge_packets_make_up_for_missing_uncoded_ones():
    code = parse_code(DEFAULT_CODE)
    source, decoder = Source(code, 2048), Decoder(code, 2048)
    for block in range(code.blocks):
        decoder.add(source.uncoded(block, 1, code.block_size - 1))
    assert decoder.unknown == code.blocks and decoder.flush() == []
    while not decoder.solve():
        decoder.add(source.coded(int(source.rng.integers(code.blocks, len(code.classes)))))
    assert decoder.flush() == list(range(code.blocks))
    assert np.array_equal(decoder.data, source.data)
    assert decoder.complexity == code.blocks * code.sizes[-1] / code.k


def test_dependent_packets_do_not_pile_up():
    code = parse_code("dense:k=8")
    source, decoder, alive = Source(code, 4), Decoder(code, 4), []
    for _ in range(200):
        burst = source.combine(0, source.rng.bytes(5) + bytes(3))
        memory = np.array(burst.payloads)
        burst.payloads = memoryview(memory)
        alive.append(weakref.ref(memory))
        decoder.add(burst)
        assert not decoder.solve()
    del burst, memory
    assert sum(ref() is not None for ref in alive) == 5
    assert decoder.state() == (5,)
    decoder.add(source.coded(0, 4))
    assert decoder.flush() == [0]
    assert np.array_equal(decoder.data, source.data)


def test_an_adopted_array_must_fit():
    with pytest.raises(ValueError, match="row"):
        Decoder(parse_code("dense:k=8"), 4, data=np.empty((8, 5), np.uint8))
