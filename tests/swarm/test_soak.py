import pytest

from tests.swarm import soak


@pytest.mark.parametrize("seed", range(12))
def test_a_random_swarm_ends_with_the_right_bytes(seed):
    assert soak.run(seed) < 0.6


def test_a_mute_peer_hangs_up_on_those_that_crowd_out_its_holder():
    assert soak.run(116) < 0.6


def test_a_peer_that_waits_for_checksums_is_not_taken_for_complete():
    assert soak.run(289) < 0.6


def test_useless_packets_that_pass_do_not_keep_false_checksums_in_use():
    assert soak.run(984) < 0.6
