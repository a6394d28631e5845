from random import Random

from sncpeer.protocol.messages import Hello
from sncpeer.protocol.reasons import Cause, Refusal
from sncpeer.swarm.neighbours.membership import Membership


def test_a_ban_doubles_with_each_offence_up_to_ten_minutes():
    reasons, hello, now = [], Hello(peer_id=b"b" * 16), 0
    membership = Membership(b"a" * 16, Random(0), lambda _, reason: reasons.append(reason))
    for length in (30, 60, 120, 240, 480, 600, 600):
        membership.ban(membership.admit(hello, (), None, now), "a test", now)
        assert membership.admit(hello, (), None, now + length - 1) == Refusal.BANNED
        now += length
    assert [reason.cause for reason in reasons] == [Cause.MISBEHAVED] * 7
