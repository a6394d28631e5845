"""Swarms on the informed schedule."""

import pytest

from sncpeer import limits
from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.sim.swarm_network import Machine
from sncpeer.swarm.neighbours.contacts import FoundBy
from tests.swarm.world import World


class Watched(Machine):
    def start(self, *known):
        self.frames = []
        super().start(*known)

    def emit(self, data):
        self.frames.append((data, 1 in self.held))
        return data


def test_a_sole_source_sends_each_packet_once_and_uncoded():
    world = World(segments=5, padding=40)
    origin = world.add(holder=True, kind=Watched)
    peer = world.add(origin)
    assert world.finish([peer]) < 1.05 * world.bound
    assert all(data.burst.coefficients is None for data, _ in origin.frames)
    assert origin.sent_packets == world.layout.blocks * world.layout.code.block_size


def test_a_holder_gives_each_packet_out_once_before_any_twice():
    world = World()
    origin = world.add(holder=True, kind=Watched)
    world.finish([world.add(origin) for _ in range(6)])
    packets = [
        (data.segment, data.burst.class_index, data.burst.first + i)
        for data, _ in origin.frames
        for i in range(data.burst.count)
    ]
    assert len(set(packets[: 4 * 128])) > 0.98 * 4 * 128


def test_a_small_swarm_passes_packets_on_as_they_came_and_wastes_next_to_none():
    world = World()
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Watched) for _ in range(6)]
    assert world.finish(peers) < 1.05 * world.bound
    assert all(data.burst.coefficients is None for peer in peers for data, _ in peer.frames)
    assert sum(map(world.overhead, peers)) < 0.005  # a promise may cross an order


def test_in_a_large_crowd_relays_recode_before_they_have_decoded_anything():
    world = World(segments=1, code=DEFAULT_CODE)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Watched) for _ in range(limits.MESH + 6)]
    assert world.finish(peers) < 1.2 * world.bound
    early = [data for peer in peers for data, decoded in peer.frames if not decoded]
    mixed = [data for data in early if sum(map(bool, data.burst.coefficients or b"")) > 1]
    assert len(mixed) > len(peers)
    assert sum(map(world.overhead, peers)) / len(peers) < 0.01


def test_senders_that_share_a_segment_fill_each_block_once_between_them():
    world = World(segments=3)
    holders = [world.add(holder=True, kind=Watched, uplink=0.5) for _ in range(3)]
    peer = world.add(*holders, start=0.1)
    assert world.finish([peer]) < 0.8 * world.bound
    assert world.overhead(peer) < 0.02
    frames = [data.burst for holder in holders for data, _ in holder.frames]
    assert sum(burst.count for burst in frames if burst.coefficients is None) > 0.8 * 3 * 128


def test_a_resumed_peer_is_sent_only_what_it_lacks():
    world = World(segments=6)
    origin = world.add(holder=True)
    peer = world.add(origin, held=lambda block: block < 16 or block % 3 == 0)
    world.finish([peer])
    assert peer.peer.counts.received_packets == 16 * sum(block % 3 != 0 for block in range(16, 48))


def test_two_halves_complete_each_other_without_any_holder():
    world = World(segments=5)
    even = world.add(held=lambda block: block % 2 == 0)
    odd = world.add(even, held=lambda block: block % 2 == 1)
    world.finish([even, odd])


def test_a_second_crowd_gets_a_first_pass_of_its_own():
    world = World()
    origin = world.add(holder=True)
    first = [world.add(origin) for _ in range(5)]
    world.finish(first)
    for host in first:
        host.kill()
    began = world.now
    assert world.finish([world.add(origin) for _ in range(5)]) - began < 1.3 * world.bound


def test_a_holder_takes_turns_when_neighbours_want_more_segments_than_fit():
    world = World(segments=30, code="chunked:k=1024,d=32")
    origin = world.add(holder=True, uplink=200)
    peers = [
        world.add(origin, uplink=0.01, held=lambda block, i=i: block // 32 != 3 * i)
        for i in range(10)
    ]
    world.finish(peers, within=1)


def test_a_peer_that_has_only_to_write_dials_nobody():
    world = World(segments=1)
    origin = world.add(holder=True)
    host = world.add(origin)
    host.write = lambda *_: None
    world.run(2 * world.bound)
    stranger = world.add(holder=True)
    host.membership.book.learn((stranger.address,), FoundBy.GIVEN)
    world.run(world.now + 2)
    assert host.membership.finishing
    assert not stranger.membership.links


def test_a_latecomer_gets_what_several_have_without_arithmetic():
    world, bursts = World(segments=2), []
    holders = [world.add(holder=True) for _ in range(4)]
    for holder in holders:
        holder.emit = lambda data: bursts.append(data.burst) or data
    world.finish([world.add(*holders)])
    assert all(holder.sent_packets for holder in holders)
    assert sum(burst.count for burst in bursts if burst.coefficients) < 0.1 * 2 * 128


@pytest.mark.parametrize(("uplink", "slowest"), [(1, 1.15), (0.05, 1.15)])
def test_two_holders_both_deal_whatever_their_speeds(uplink, slowest):
    world = World(segments=8)
    holders = world.add(holder=True), world.add(holder=True, uplink=uplink)
    peers = [world.add(*holders, start=0.1, uplink=3) for _ in range(6)]
    assert world.finish(peers) * (1 + uplink) / world.bound < slowest


@pytest.mark.parametrize("first", ["slow", "fast"])
def test_a_fetcher_does_not_stay_with_a_slow_holder(first):
    world = World(segments=2)
    slow = world.add(holder=True, uplink=0.001)
    fast = world.add(holder=True, start=2 * (first == "slow"))
    assert world.finish([world.add(slow, fast)]) < 3.5 + 1.1 * world.bound


@pytest.mark.parametrize("seed", range(3))
def test_peers_that_only_dial_out_keep_the_other_uplinks_busy(seed):
    world = World(segments=2, code=DEFAULT_CODE, seed=seed, rate=7.5e6)
    origin = world.add(holder=True)
    peers = [world.add(origin, listens=i < 2) for i in range(8)]
    assert world.finish(peers) < 1.2 * world.bound * 6 / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_holder_that_comes_a_moment_late_does_its_part(seed):
    world = World(segments=2, seed=seed)
    origin = world.add(holder=True)
    second = world.add(origin, holder=True, start=0.1, kind=Watched)
    world.finish([world.add(origin) for _ in range(6)])
    assert sum(data.burst.count for data, _ in second.frames) > 64
