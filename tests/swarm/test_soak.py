import pytest

from tests.swarm import soak


# In 1176 a slow mute peer keeps starting afresh. In 1388 a zone holds all that waits for it.
@pytest.mark.parametrize("seed", [*range(6), 1176, 1388])
def test_a_random_swarm_ends_with_the_right_bytes(seed):
    assert soak.run(seed) < 100
