import pytest

from sncpeer import limits
from sncpeer.sim.swarm_network import Machine
from sncpeer.swarm.neighbours.contacts import FoundBy
from tests.rogues import Liar, Polluter, RarePolluter, Useless
from tests.swarm.world import World

CODE = "chunked:k=512,d=32+bridge:size=256,count=2"


def banners(hosts, suspect):
    """The hosts that have the suspect banned now."""
    name = suspect.membership.peer_id
    return [host for host in hosts if host.membership.is_banned(name, host.now())]


def crowd(world, kind, count, peers=16):
    origin = world.add(holder=True, uplink=3)
    hosts = [world.add(origin, kind=kind if i < count else Machine, uplink=3) for i in range(peers)]
    return origin, hosts[:count], hosts[count:]


@pytest.mark.parametrize(("kind", "count"), [(Polluter, 3), (RarePolluter, 3)])
def test_honest_peers_finish_in_good_time_and_only_polluters_are_banned(kind, count):
    world = World(segments=4, code=CODE, seed=count)
    origin, rogues, honest = crowd(world, kind, count)
    assert world.finish(honest) < (1.18 if kind is Polluter else 1.4) * world.bound / 3
    assert any(host.peer.polluted_at for host in honest)
    if kind is Polluter:
        assert all(banners(honest, rogue) for rogue in rogues)
    assert not any(banners([origin, *honest], host) for host in [origin, *honest])


def test_far_from_the_origin_checksums_are_borrowed(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINKS", 12)
    world = World(segments=2, code=CODE)
    origin, _, honest = crowd(world, Polluter, 3, peers=36)
    world.run(4)
    far = [host for host in honest if origin.membership.peer_id not in host.membership.links]
    audits = [audit for host in far for audit in host.peer._pollution._audits.values()]
    assert len(far) > 15
    assert sum(audit.borrowed for audit in audits) >= len(far)
    assert world.finish(honest) < 2.5 * world.bound / 3
    assert not any(banners([origin, *honest], host) for host in [origin, *honest])


def test_a_peer_whose_last_segment_proves_bad_dials_for_checksums():
    world = World(segments=1)
    origin, polluter = world.add(holder=True), world.add(holder=True, kind=Polluter)
    host, spoil = world.add(polluter), polluter.emit
    polluter.emit = lambda data: spoil(data) if data.burst.class_index == 7 else data
    while not (host.alive and host.peer._pollution.bad_at) and world.now < 2 * world.bound:
        world.run(world.now + 0.01)
    polluter.kill()
    host.membership.book.learn((origin.address,), FoundBy.GIVEN)
    world.finish([host], within=1)


def test_a_clean_swarm_never_asks_for_checksums():
    class Unasking(Machine):
        def secret(self, size):
            raise AssertionError("a checksum was drawn")

    world = World()
    _, hosts, _ = crowd(world, Unasking, 8, 8)
    world.finish(hosts)


def test_a_holder_that_pollutes_is_dropped_and_an_honest_one_serves():
    world = World()
    bad, good = world.add(holder=True, kind=Polluter), world.add(holder=True)
    peer = world.add(bad, good)
    world.finish([peer])
    assert banners([peer], bad)
    assert not banners([peer], good)


def test_with_only_a_polluter_nothing_is_written():
    world = World()
    peer = world.add(world.add(holder=True, kind=Polluter))
    world.run(100)
    assert 1 not in peer.held
    assert peer.peer.polluted_at > peer.peer.verified_at


@pytest.mark.parametrize("seed", range(4))
def test_false_checksums_get_the_liar_banned_and_nobody_honest(seed):
    world = World(segments=3, seed=seed)
    origin, liar = world.add(holder=True), world.add(holder=True, kind=Liar)
    polluter = world.add(origin, liar, kind=Polluter)
    honest = [world.add(origin, liar) for _ in range(6)]
    world.finish(honest)
    world.run(world.now + 0.1)
    assert banners(honest, liar)
    assert polluter.sent_packets
    assert not any(banners(honest, host) for host in [origin, *honest])


def test_a_peer_that_sends_only_useless_packets_loses_its_share_and_then_its_link():
    world = World(segments=24)
    origin = world.add(holder=True)
    useless = world.add(origin, kind=Useless)
    honest = [world.add(origin) for _ in range(3)]
    dropped = []
    while world.now < world.bound and not dropped:
        world.run(world.now + 1)
        dropped = banners(honest, useless)
    assert dropped
    assert world.finish(honest) < 1.4 * world.bound


def test_in_a_crowd_useless_mixes_are_found_out_too():
    world = World(segments=8)
    origin = world.add(holder=True)
    useless = world.add(origin, kind=Useless)
    honest = [world.add(origin) for _ in range(20)]
    assert world.finish(honest) < 1.3 * world.bound
    assert max(map(world.overhead, honest)) < 0.1
    assert banners(honest, useless)


def test_repairs_in_a_large_crowd_do_not_hold_up_the_next_segments(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINKS", 12)
    world = World(segments=4)
    origin = world.add(holder=True)
    hosts = [world.add(origin, kind=Polluter if i < 4 else Machine) for i in range(40)]
    assert world.finish(hosts[4:]) < 1.4 * world.bound
    assert origin.sent_packets < 1.4 * 4 * 128
