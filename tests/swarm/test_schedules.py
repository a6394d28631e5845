from collections import Counter

import pytest

from sncpeer import limits
from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.protocol.messages import Join, Pace, Stop
from sncpeer.sim.swarm_network import Host
from sncpeer.swarm.neighbours.contacts import Source
from tests.swarm.world import World


class Watched(Host):
    def start(self, *known):
        self.frames = []
        super().start(*known)

    def emit(self, data):
        self.frames.append((data, 1 in self.held))
        return data


class Late(Host):
    """Slow to join its first deal, as a process is that has yet to check the manifest."""

    def send(self, link, message):
        held_until = max(self.now(), self.started_at + 0.2)
        self.network.at(held_until, super().send, link, message)


def test_a_sole_source_sends_each_packet_once_and_uncoded():
    world = World(segments=5, padding=40)
    origin = world.add(holder=True, kind=Watched)
    peer = world.add(origin)
    assert world.finish([peer]) < 1.05 * world.bound
    assert all(data.burst.coefficients is None for data, _ in origin.frames)
    assert origin.sent_packets == world.layout.blocks * world.layout.code.block_size


def test_the_first_pass_deals_each_packet_to_one_link():
    world = World()
    origin = world.add(holder=True, kind=Watched)
    world.finish([world.add(origin) for _ in range(6)])
    dealt = Counter(
        (data.segment, data.burst.class_index, data.burst.first + i)
        for data, _ in origin.frames
        for i in range(data.burst.count)
        if data.first_hand
    )
    assert len(dealt) == 4 * 128
    assert set(dealt.values()) == {1}


def test_a_full_mesh_passes_packets_on_as_they_came_and_wastes_none():
    world = World()
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Watched) for _ in range(6)]
    assert world.finish(peers) < 1.05 * world.bound
    assert all(data.burst.coefficients is None for peer in peers for data, _ in peer.frames)
    assert sum(map(world.overhead, peers)) == 0


def test_in_a_large_crowd_relays_recode_before_they_have_decoded_anything():
    world = World(segments=1, code=DEFAULT_CODE)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Watched) for _ in range(limits.MESH + 6)]
    assert world.finish(peers) < 1.5 * world.bound
    early = [data for peer in peers for data, decoded in peer.frames if not decoded]
    mixed = [data for data in early if sum(map(bool, data.burst.coefficients or b"")) > 1]
    assert len(mixed) > len(peers)
    assert sum(map(world.overhead, peers)) / len(peers) < 0.1


def test_the_papers_schedule_draws_classes_by_p():
    world = World(segments=6, code="chunked:k=128,d=16+bridge:size=128,count=1,weight=4")
    holders = [world.add(holder=True, kind=Watched, schedule="paper") for _ in range(2)]
    world.finish([world.add(*holders)])
    classes = [data.burst.class_index for holder in holders for data, _ in holder.frames]
    assert classes.count(8) / len(classes) == pytest.approx(4 / 12, abs=0.06)


def test_senders_that_share_a_segment_fill_each_block_once_between_them():
    world = World(segments=3)
    holders = [world.add(holder=True, kind=Watched, uplink=0.5) for _ in range(3)]
    peer = world.add(*holders, start=0.1)
    assert world.finish([peer]) < 0.8 * world.bound
    assert world.overhead(peer) < 0.02
    frames = [data.burst for holder in holders for data, _ in holder.frames]
    assert sum(burst.count for burst in frames if burst.coefficients is None) > 0.8 * 3 * 128


def test_the_balanced_schedule_wastes_far_less_than_the_papers():
    def overhead(schedule):
        world = World(segments=1, code="chunked:k=512,d=32+bridge:size=256,count=2")
        origin = world.add(holder=True, schedule=schedule)
        peers = [world.add(origin, schedule=schedule) for _ in range(8)]
        world.finish(peers)
        return sum(map(world.overhead, peers)) / len(peers)

    assert overhead("balanced") < 0.01 < 0.3 < overhead("paper")


def test_a_resumed_peer_is_sent_only_what_it_lacks():
    world = World(segments=6)
    origin = world.add(holder=True)
    peer = world.add(origin, held=lambda block: block < 16 or block % 3 == 0)
    world.finish([peer])
    assert peer.peer.received_packets == 16 * sum(block % 3 != 0 for block in range(16, 48))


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


def test_two_segments_with_memory_for_just_two_are_open_together():
    world = World(segments=2)
    origin = world.add(holder=True)
    peers = [world.add(origin, uplink=0.25) for _ in range(4)]
    world.run(0.06)
    for host in peers:
        host.peer.resize(2)
    world.run(world.bound / 4)
    assert [host.peer.resize(2) for host in peers] == [2] * 4


def test_a_seeder_has_its_first_segment_in_memory_until_somebody_comes():
    world, reads = World(segments=3), []
    origin = world.add(holder=True)
    read = origin.read
    origin.read = lambda segment, *rest: (reads.append(segment), read(segment, *rest))
    world.run(0.06)
    origin.peer.read_ahead()
    world.run(30)
    assert reads == [0]
    world.finish([world.add(origin)])
    assert reads == [0, 1, 2]


def test_a_peer_that_has_only_to_write_dials_nobody():
    world = World(segments=1)
    origin = world.add(holder=True)
    host = world.add(origin)
    host.write = lambda runs, then: None
    world.run(2 * world.bound)
    stranger = world.add(holder=True)
    host.membership.book.learn((stranger.address,), Source.GIVEN)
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


class Buffered(Host):
    """Its sockets swallow the first frames at once, so its first pace is far too high."""

    def send(self, link, message):
        if isinstance(message, Pace) and self.sent_packets < 32:
            message = message.model_copy(update={"rate": 20 * message.rate})
        super().send(link, message)


def two_dealers(kind, uplink):
    """The time over the bound, and how often a peer stopped the dealer that it had named."""
    world = World(segments=8)
    holders = world.add(holder=True), world.add(holder=True, kind=kind, uplink=uplink)
    named, stops = set(), []

    class Stopping(Host):
        def send(self, link, message):
            if isinstance(message, Join) and message.dealer == link.peer_id:
                named.add((link, message.segment))
            stops.append(isinstance(message, Stop) and (link, message.segment) in named)
            super().send(link, message)

    peers = [world.add(*holders, kind=Stopping, start=0.1, uplink=3) for _ in range(6)]
    return world.finish(peers) * (1 + uplink) / world.bound, sum(stops)


def test_a_dealers_first_burst_does_not_make_another_look_unfit():
    late, stops = two_dealers(Buffered, 1)
    assert not stops
    assert late < 1.15


def test_a_far_slower_dealer_is_relieved():
    late, stops = two_dealers(Host, 0.05)
    assert stops
    assert late < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_a_share_of_small_content_is_kept_for_links_that_have_yet_to_join(seed):
    world = World(segments=1, seed=seed, rate=25e6, delay=0.01)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Late) for _ in range(6)]
    peers += [world.add(origin, start=0.05) for _ in range(2)]
    world.finish(peers)
    fair = 128 * 7 / 8
    assert max(peer.sent_packets for peer in peers) < 1.5 * fair


@pytest.mark.parametrize("seed", range(3))
def test_peers_that_only_dial_out_keep_the_other_uplinks_busy(seed):
    world = World(segments=2, code=DEFAULT_CODE, seed=seed, rate=7.5e6)
    origin = world.add(holder=True)
    peers = [world.add(origin, listens=i < 2) for i in range(8)]
    assert world.finish(peers) < 1.2 * world.bound * 6 / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_holder_that_comes_a_moment_late_deals_the_second_segment(seed):
    world = World(segments=2, seed=seed)
    origin = world.add(holder=True)
    second = world.add(origin, holder=True, start=0.1, kind=Watched)
    world.finish([world.add(origin) for _ in range(6)])
    assert sum(data.burst.count for data, _ in second.frames if data.first_hand) > 64
