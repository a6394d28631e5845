"""Both ends of a link must build the same classes, so these samples are frozen."""

import hashlib
import math
from itertools import islice

import pytest

from sncpeer.coding.code import complexity_bound
from sncpeer.coding.constructions import good_angle, permutations
from sncpeer.coding.spec import parse_code


def classes(spec):
    return [members.tolist() for members in parse_code(spec).classes]


def test_frozen_permutations():
    assert [order.tolist() for order in islice(permutations(8), 3)] == [
        [0, 2, 4, 3, 5, 6, 7, 1],
        [3, 7, 6, 2, 0, 5, 1, 4],
        [5, 2, 4, 3, 7, 0, 6, 1],
    ]
    assert next(permutations(1024))[:6].tolist() == [359, 282, 765, 831, 761, 329]


def test_each_term_starts_on_the_next_permutation():
    blocks = [[0, 1, 2, 3], [4, 5, 6, 7]]
    layer, bridges = [[0, 2, 3, 4]], [[3, 6, 7], [0, 2, 5], [2, 4, 5]]
    assert classes("random-layer:k=8,d=4,L=3+bridge:size=3,count=3") == blocks + layer + bridges


def test_a_frozen_full_size_code_whose_bridges_are_a_second_partition():
    built = classes("chunked:k=1024,d=32+bridge:size=256,count=4")
    assert sorted(i for bridge in built[32:] for i in bridge) == list(range(1024))
    assert hashlib.sha256(repr(built).encode()).hexdigest()[:16] == "674ed11eb4c4147d"


def test_the_rectangular_grid():
    assert classes("grid:rows=2,columns=3") == [[0, 1, 2], [3, 4, 5], [0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize(("theta", "angles"), [("2", [0, 2, 4]), ("0/1/3", [0, 1, 3])])
def test_the_diagonal_grid_follows_definition_2(theta, angles):
    expected = [
        sorted(((n % 5 + j * angles[n // 5]) * 3 + j) % 15 for j in range(3)) for n in range(12)
    ]
    assert classes(f"diagonal:k=15,d=3,L=12,theta={theta}") == expected


def test_an_angle_set_that_starts_elsewhere_only_renames_packets():
    def renamed(block, j):
        return (block - 2 * j) % 5 * 3 + j

    papers = [sorted(renamed(i + j * a, j) for j in range(3)) for a in (2, 3) for i in range(5)]
    assert classes("diagonal:k=15,d=3,L=10,theta=2/3") == papers


def test_a_good_angle_is_coprime_and_far_from_the_ends():
    assert good_angle(1) == good_angle(2) == 1
    for blocks in range(7, 200):
        angle = good_angle(blocks)
        assert math.gcd(angle, blocks) == 1 and 1 < angle < blocks - 1


def test_theorem_1s_bound():
    assert complexity_bound(parse_code("diagonal:k=4096,d=32,L=207")) == 32
    mixed = parse_code("diagonal:k=4096,d=32,L=200+bridge:size=2048")
    assert complexity_bound(mixed) == 32 + 2048 * (2048 - 32) / 4096
