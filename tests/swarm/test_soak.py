import pytest

from tests.swarm import soak


@pytest.mark.parametrize("seed", range(12))
def test_a_random_swarm_ends_with_the_right_bytes(seed):
    assert soak.run(seed) < 0.6
