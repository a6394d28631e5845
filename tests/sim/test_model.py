from fractions import Fraction
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.coding.decoder import Decoder
from sncpeer.coding.spec import parse_code
from sncpeer.sim.model import RankCounter, estimate, success_probability
from tests.coding.packets import Source, codes
from tests.gf import oracle

GRID, CHUNKED = parse_code("grid:rows=2,columns=2"), parse_code("chunked:k=4,d=2")


@pytest.mark.parametrize(
    ("code", "inactivation", "chances"),
    [
        (GRID, False, ["39/64", "55/64", "955/1024"]),
        (CHUNKED, False, ["3/8", "5/8", "25/32"]),
        (GRID, True, ["45/64"]),
    ],
)
def test_the_exact_probabilities_of_the_2_by_2_example(code, inactivation, chances):
    for received, chance in enumerate(chances, 4):
        assert success_probability(code, received, inactivation) == Fraction(chance)
    assert success_probability(code, 3, inactivation) == 0


def test_the_papers_four_good_states_out_of_ten():
    pairs = list(product(range(4), repeat=2))
    good = [pair for pair in pairs if RankCounter(GRID).run((0, 0, *pair))]
    states = {tuple((0, 0, *pair).count(c) for c in range(4)) for pair in good}
    assert states == {(2, 2, 0, 0), (2, 1, 1, 0), (2, 1, 0, 1), (2, 0, 1, 1)}
    assert Fraction(len(good), len(pairs)) == Fraction(7, 16)  # the states are not equally likely


def cauchy_row(number, size):
    """Every square part of a Cauchy matrix is invertible, which is assumption 1 exactly."""
    return bytes(oracle.field()([(128 + number % 128) ^ j for j in range(size)]) ** -1)


@given(codes(), st.integers(0, 2**32))
def test_counting_ranks_matches_the_real_decoder(code, seed):
    source, decoder, draws = Source(code, 0, seed), Decoder(code, 0, inactivation=False), []
    while not decoder.complete:
        c = source.draw()
        decoder.add(source.combine(c, cauchy_row(draws.count(c), code.sizes[c])))
        draws.append(c)
    assert RankCounter(code).run(draws) == (len(draws), round(decoder.complexity * code.k))


@pytest.mark.parametrize(
    ("spec", "overhead", "complexity"),
    [
        ("chunked:k=4096,d=32", 0.515, 32),
        ("diagonal:k=4096,d=32,L=207,theta=1", 1.21, 32),
        ("diagonal:k=4096,d=32,L=207", 0.205, 32),
        ("diagonal:k=4096,d=32,L=200,theta=31+bridge:size=2048", 0.136, 42),
        ("diagonal:k=4096,d=128,L=38,theta=1+bridge:size=512", 0.089, 138),
    ],
)
def test_agrees_with_an_independent_implementation(spec, overhead, complexity):
    result = estimate(parse_code(spec), inactivation=False, trials=100, seed=0)
    assert abs(result.overhead - overhead) < 2 * result.overhead_ci95 < overhead / 3
    assert result.complexity == pytest.approx(complexity, rel=0.1)


def test_inactivation_trades_operations_for_overhead_and_repeats_from_a_seed():
    code = parse_code("chunked:k=256,d=16+bridge:size=128,count=2,weight=2")
    plain, ours = (estimate(code, inactivation, 30, seed=1) for inactivation in (False, True))
    assert ours.overhead < plain.overhead / 2
    assert ours.complexity > plain.complexity
    assert ours == estimate(code, True, 30, seed=1) != estimate(code, True, 30, seed=2)
