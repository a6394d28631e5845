import math

import pytest

from sncpeer import limits
from sncpeer.protocol.messages import Subscribe
from sncpeer.sim.swarm_network import Machine
from sncpeer.swarm.neighbours.contacts import FoundBy
from tests.swarm.world import RATE, World


def test_links_stay_bounded_in_a_swarm_larger_than_the_origin_takes():
    world = World(segments=1)
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(limits.MAX_LINKS + 30)]
    world.run(1.5)
    assert len(origin.peer.neighbours) == limits.MAX_LINKS
    assert all(1 < len(peer.peer.neighbours) <= limits.MAX_NEIGHBOURS + 1 for peer in peers)
    world.finish(peers, within=3)


def test_the_rest_finish_when_a_quarter_die_with_packets_that_only_they_had():
    world = World(segments=6)
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(12)]
    world.run(world.bound / 2)
    for peer in peers[:3]:
        peer.kill()
    assert world.finish(peers[3:]) < 1.5 * world.bound


def test_a_swarm_heals_after_a_long_partition():
    world = World()
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(10)]
    world.run(world.bound / 3)
    for peer in peers[:5]:
        peer.side = 1
    world.finish(peers[5:])
    origin.kill()
    world.run(world.now + 100)
    assert all(peer.finished_at == math.inf for peer in peers[:5])
    for peer in peers[:5]:
        peer.side = 0
    world.finish(peers[:5], within=4)


def test_peers_without_data_cannot_keep_each_other_cut_off():
    world = World(segments=2)
    empty = [world.add() for _ in range(limits.MAX_NEIGHBOURS + 1)]
    world.run(0.1)
    for host in empty:
        for other in empty:
            if other is not host:
                host.membership.book.learn((other.address,), FoundBy.GIVEN)
    world.run(10)
    assert all(len(host.peer.neighbours) == limits.MAX_NEIGHBOURS for host in empty)

    holder = world.add(holder=True)
    empty[0].membership.book.learn((holder.address,), FoundBy.GOSSIP)
    world.finish(empty, within=10)


def test_relays_on_the_papers_schedule_fall_silent_and_ban_nobody_without_an_origin():
    world = World()
    origin = world.add(holder=True, schedule="paper")
    peers = [world.add(origin, schedule="paper") for _ in range(4)]
    world.run(world.bound / 8)
    origin.kill()
    world.run(200)
    sent = [peer.sent_packets for peer in peers]
    world.run(260)
    assert sent == [peer.sent_packets for peer in peers]
    assert all(len(peer.peer.neighbours) == 3 for peer in peers)


def test_a_swarm_that_lacks_rank_says_what_and_finishes_when_a_holder_returns():
    world = World()
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(5)]
    while origin.sent_packets < 128 + 50:
        world.run(world.now + 0.01)
    origin.kill()
    world.run(world.now + 60)
    for peer in peers:
        gap = peer.peer.counts.gaps()[0]
        assert gap.segment == 1
        assert 0 < gap.packets <= 128 - 40
        assert peer.membership.needy
    sent = [peer.sent_packets for peer in peers]
    world.run(world.now + 60)
    assert sent == [peer.sent_packets for peer in peers], "a stalled swarm must fall silent"

    world.add(peers[0], holder=True)
    world.finish(peers)


def test_all_finish_if_the_origin_leaves_after_little_more_than_one_copy():
    world = World(segments=5)
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(12)]
    while origin.sent_packets < 1.1 * 5 * 128 and world.now < 2 * world.bound:
        world.run(world.now + 0.01)
    origin.kill()
    world.finish(peers)


def test_a_peer_finishes_although_its_memory_comes_and_goes():
    world = World(segments=8)
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(4)]
    for step, slots in enumerate([1, 0, 4, 2, 0, 1, 4]):
        world.run((step + 1) * world.bound / 9)
        peers[0].peer.resize(slots)
        world.run(world.now + 0.01)
        assert peers[0].peer.resize(slots) <= slots
    assert world.finish(peers[1:]) < 1.3 * world.bound
    world.finish(peers, within=2)


def test_a_holder_whose_address_changed_dials_its_fetchers_back():
    world = World()
    origin = world.add(holder=True)
    peers = [world.add(origin) for _ in range(3)]
    world.run(world.bound / 3)
    origin.side, origin.listens = 1, False
    world.run(world.now + limits.SILENCE_SECONDS + 1)
    origin.side = 0
    world.finish(peers, within=3)


@pytest.mark.parametrize("listens", [True, False])
def test_a_slow_peer_that_came_first_does_not_keep_the_origin_from_a_fast_one(listens):
    world = World(segments=8)
    origin = world.add(holder=True)
    slow = {"uplink": 0.02, "downlink": 0.02 * RATE, "listens": listens}
    world.add(origin, held=lambda block: block < 32, **slow)
    world.run(10)
    assert world.finish([world.add(origin, listens=listens)], within=2) < 10 + 1.4 * world.bound


class SlowToSpeak(Machine):
    """Its subscription takes two seconds to reach all but its first link."""

    def send(self, link, message):
        if isinstance(message, Subscribe) and len(self.peer.neighbours) > 1:
            self.network.at(self.network.now + 2, super().send, link, message)
        else:
            super().send(link, message)

    def _read(self, end):
        if len(self.peer.neighbours) > 1 and self.network.now < end.link.opened_at + 2:
            self.network.at(end.link.opened_at + 2.01, self._read, end)
        else:
            super()._read(end)


def test_waiting_for_a_slow_origin_to_speak_costs_no_bytes():
    world = World(segments=1, padding=64)
    origin = world.add(holder=True, kind=SlowToSpeak, uplink=0.2)
    peers = [world.add(origin) for _ in range(4)]
    world.finish(peers)
    assert max(map(world.overhead, peers)) < 0.1
