"""Peers that bring part of the content with them, want only part of it, or keep none of it."""

import pytest

from sncpeer import limits
from sncpeer.sim.swarm_network import Machine
from tests.swarm.world import RATE, World

BLOCKS, BLOCK = 8, 16  # in a segment; packets in a block


def all_but(*blocks):
    return lambda block: block not in blocks


def test_what_all_hold_is_dealt_to_nobody():
    world, changed = World(segments=12), [3, *range(20, 45), 90]
    origin = world.add(holder=True)
    peers = [world.add(origin, held=all_but(*changed)) for _ in range(8)]
    assert world.finish(peers) < 1.15 * world.bound * len(changed) / world.layout.blocks + 1
    assert origin.sent_packets < 1.1 * len(changed) * BLOCK
    assert max(map(world.overhead, peers)) < 0.03


def test_more_partial_segments_than_a_subscription_describes(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PARTIAL_SEGMENTS", 4)
    world = World(segments=16)
    origin = world.add(holder=True)
    peers = [world.add(origin, held=lambda block: block % BLOCKS != 2) for _ in range(3)]
    world.finish(peers)
    assert max(map(world.overhead, peers)) < 0.03


def test_one_peer_with_an_old_version_helps_those_with_none():
    world = World(segments=12)
    origin = world.add(holder=True)
    lucky = world.add(origin, held=all_but(*range(40, 50)))
    peers = [lucky, *(world.add(origin) for _ in range(6))]
    assert world.finish(peers) < 0.85 * world.bound  # as there are nearly two holders
    assert origin.sent_packets < 0.9 * world.layout.blocks * BLOCK


def test_peers_with_different_halves_finish_without_a_holder():
    world = World(segments=6)
    first = world.add(held=lambda block: block < 3 * BLOCKS)
    others = [world.add(first, held=lambda block: block >= 3 * BLOCKS) for _ in range(2)]
    world.finish([first, *others, world.add(first)], within=3)


@pytest.mark.parametrize("feedback", [True, False])
def test_a_peer_that_wants_two_segments_gets_just_those_and_holds_nobody_up(feedback):
    world = World(segments=8)
    origin = world.add(holder=True)
    choosy = world.add(origin, skipped=bytes([1, 1, 0, 1, 1, 0, 1, 1]), feedback=feedback)
    assert world.finish([choosy, *(world.add(origin) for _ in range(4))]) < 1.45 * world.bound
    assert choosy.peer.counts.received_packets < (2.1 if feedback else 4) * BLOCKS * BLOCK
    world.run(world.now + 5)
    assert not (choosy.membership.holder or choosy.peer.neighbours)


def test_streaming_peers_relay_for_each_other():
    world = World(segments=8)
    origin = world.add(holder=True)
    assert world.finish([world.add(origin, streams=True) for _ in range(6)]) < 1.1 * world.bound
    assert origin.sent_packets < 1.1 * world.layout.blocks * BLOCK


def test_a_peer_is_dealt_no_more_than_it_can_read():
    world = World(segments=6)
    origin = world.add(holder=True)
    limited = world.add(origin, downlink=0.1 * RATE)
    assert world.finish([world.add(origin) for _ in range(3)]) < 1.1 * world.bound
    assert limited.sent_packets / 3 < 0.1 * world.layout.blocks * BLOCK  # and not a quarter


class SlowReader(Machine):
    """Its reader takes nothing for the first minute."""

    def write(self, *what):
        self.network.at(max(60, self.network.now), super().write, *what)


def test_a_slow_reader_holds_nobody_back():
    world = World(segments=8)
    origin = world.add(holder=True)
    slow = world.add(origin, streams=True, kind=SlowReader)
    assert world.finish([world.add(origin) for _ in range(4)]) < 1.1 * world.bound
    assert world.finish([slow]) < 60 + world.bound
    assert world.overhead(slow) < 0.03
