import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer import gf
from sncpeer.coding import decoder as decoder_module
from sncpeer.coding.decoder import Decoder
from sncpeer.coding.inactivation import Inactivation
from sncpeer.coding.spec import parse_code
from tests.coding.packets import Source, codes
from tests.gf import oracle


@given(codes(), st.integers(0, 2**32))
def test_completes_at_the_very_packet_that_gives_galois_rank_k(code, seed):
    source, decoder, rows = Source(code, 7, seed), Decoder(code, 7), []
    while not decoder.solve():
        burst = source.awkward()
        rows.append(np.concatenate([source.global_rows(burst)[0], burst.payloads]))
        decoder.add(burst)
    decoder.flush()
    assert len(oracle.reduced(np.array(rows[:-1]), code.k)) == code.k - 1
    dense = oracle.reduced(np.array(rows), code.k)
    assert np.array_equal(dense, np.hstack([np.eye(code.k, dtype=np.uint8), decoder.data]))
    assert np.array_equal(decoder.data, source.data)


@pytest.mark.parametrize(
    "spec",
    [
        "chunked:k=1024,d=32+bridge:size=256,count=4",
        "diagonal:k=1024,d=16,L=150",
        "grid:rows=32,columns=32",
        "random-layer:k=512,d=16,L=90+bridge:size=300,weight=3",
    ],
)
def test_big_codes_finish_at_full_rank_in_two_attempts_at_most(spec, monkeypatch):
    attempts = []

    def counted(*arguments):
        attempts.append(Inactivation(*arguments))
        return attempts[-1]

    monkeypatch.setattr(decoder_module, "Inactivation", counted)
    code = parse_code(spec)
    source, decoder, dense = Source(code, 65), Decoder(code, 65), gf.Basis(code.k)
    while dense.rank < code.k:
        # Repeats make the counts promise full rank long before it is there.
        burst = source.coded()
        for _ in range(1 + (source.rng.random() < 0.2)):
            decoder.add(burst)
        dense.add(source.global_rows(burst))
        assert decoder.solve() == (dense.rank == code.k)
    assert [attempt.shortfall is None for attempt in attempts] == [False, True]
    assert decoder.flush() == list(range(code.blocks))
    assert np.array_equal(decoder.data, source.data)


def test_one_packet_of_each_class_of_the_grid_needs_inactivation():
    code = parse_code("grid:rows=2,columns=2")
    source, plain, ours = Source(code, 4), Decoder(code, 4, inactivation=False), Decoder(code, 4)
    for c in range(4):
        burst = source.coded(c)
        plain.add(burst)
        ours.add(burst)
    assert (plain.solve(), ours.solve()) == (False, True)
    ours.flush()
    assert np.array_equal(ours.data, source.data)
