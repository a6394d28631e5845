from sncpeer.node.rollout.backoff import Backoff


def test_pauses_double_up_to_a_minute_and_start_again_after_a_good_run():
    backoff = Backoff()
    assert [backoff.pause(lasted=0) for _ in range(8)] == [1, 2, 4, 8, 16, 32, 60, 60]
    assert backoff.pause(lasted=61) == 1
