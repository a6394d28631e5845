import pytest

from sncpeer import Fleet, HookError, PeerStatus
from sncpeer.node.rollout.fleet_view import Goal

SAME = {"zone": "", "version": 1, "total": 9, "rate": 0, "reason": ""}


def fleet(*peers, canaries=()):
    """Each peer is its state, its hook and its bytes."""
    made = [
        PeerStatus(name=str(number), state=state, hook=hook, done=done, **SAME)
        for number, (state, hook, done) in enumerate(peers)
    ]
    finished = [peer for peer in made if peer.state in ("held", "done")]
    healthy = sum(peer.state == "done" and not peer.hook for peer in made)
    return Fleet(
        version=1, finished=len(finished), healthy=healthy, peers=tuple(made), canaries=canaries
    )


WELL, BAD, OFF, HELD = ("done", "", 9), ("done", "failed", 9), ("vanished", "", 0), ("held", "", 9)


@pytest.mark.parametrize(
    ("seen", "until", "outcome"),
    [
        (fleet(WELL, BAD, WELL), 2, True),
        (fleet(WELL, BAD, WELL), 3, HookError),
        (fleet(WELL, BAD, OFF), 2, False),
        (fleet(WELL, ("done", "running", 9)), 2, False),
        (fleet(BAD), 5, HookError),
        (fleet(HELD, HELD), 1, False),
        (fleet(BAD, HELD, canaries=("0",)), 1, HookError),
    ],
)
def test_a_wait_for_healthy_peers_ends_once_it_is_won_or_lost(seen, until, outcome):
    goal = Goal(until, healthy=True)
    goal.is_met(fleet(), 0)
    if outcome is HookError:
        with pytest.raises(HookError, match=r"\d \(failed\)"):
            goal.is_met(seen, 10)
    else:
        assert goal.is_met(seen, 10) == outcome


def test_a_peer_that_fails_and_starts_again_does_not_keep_a_wait_alive():
    goal = Goal(1)
    for now in range(100):
        goal.is_met(fleet(("fetching", "", now % 5) if now % 5 else ("failed", "", 0)), now)
    assert goal.idle_seconds(100) == 96
