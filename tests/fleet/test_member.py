import pytest

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.channel_state import Publication
from sncpeer.protocol.channel import History, Version
from sncpeer.protocol.fleet_messages import Announce, Status, Statuses, Watch
from sncpeer.protocol.publisher import Publisher
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.swarm.neighbours.contacts import FoundBy
from tests.fleet.world import Host, World

GIB = 1 << 30
PUBLISHER = Publisher(b"key", "models")
KEY = PUBLISHER.channel_id((), ()).public_key


def version(number, publisher=PUBLISHER):
    return History().after(publisher.announce(number, SwarmId(bytes([number]) * 32, 1, bytes(16))))


def fleet(count, seed=0, **traits):
    world = World(seed)
    origin = Host(world, seeder=True, key=KEY)
    return world, origin, [Host(world, origin, key=KEY, **traits) for _ in range(count)]


def test_the_origin_soon_hears_of_each_finish_among_a_thousand_and_at_little_cost(record_property):
    """1 GiB in about 20 s. Each peer leaves as it finishes, and so breaks the tree."""
    world, origin, peers = fleet(1000)
    ends = {peer: world.random.uniform(16, 24) for peer in peers}
    unheard, longest = {}, 0.0
    while ends or unheard:
        world.run(0.5)
        for peer, end in list(ends.items()):
            if world.now >= end:
                peer.report(state="done", done=GIB)
                peer.leave()
                unheard[peer] = world.now
                del ends[peer]
            elif world.now % 2 == 0:
                peer.report(
                    state="fetching", done=int(GIB * world.now / end), total=GIB, rate=GIB // 20
                )
        for peer, since in list(unheard.items()):
            longest = max(longest, world.now - since)
            assert longest < 10
            if (seen := origin.sees(peer)) and seen.state == "done":
                del unheard[peer]
        assert len(origin.ends) <= limits.MAX_NEEDY_CHILDREN
    record_property("figures", (longest, world.bytes / 1000))
    assert origin.member.finished == 1000
    assert world.bytes < 0.001 * 1000 * GIB


@pytest.mark.parametrize("seed", range(3))
def test_the_dead_are_marked_and_those_behind_them_are_not(seed):
    world, origin, peers = fleet(120, seed)
    world.until(lambda: len(origin.member.roster.statuses) == 120, 10)
    dead = [peer for peer in peers if peer.member.tree.children][::2]
    for peer in dead:
        peer.kill()
    world.run(15)
    assert dead and {peer for peer in peers if origin.sees(peer).gone} == set(dead)
    again = Host(world, origin, address=dead[0].address)
    world.until(lambda: not origin.sees(again).gone, 10)
    assert len(origin.member.roster.statuses) == 120


def test_a_watcher_anywhere_sees_what_the_origin_sees():
    world, _, peers = fleet(300)
    peers[7].report(state="done")
    world.run(10)
    peers[7].leave()
    watcher = Host(world, max(peers, key=lambda p: len(p.member.tree.ancestors)), watches=True)
    world.until(lambda: watcher.member.tree.parent and watcher.member.is_whole, 5)
    assert len(watcher.member.roster.statuses) == 300
    peers[8].report(state="done")
    world.until(lambda: watcher.member.finished == 2 == peers[100].member.finished, 5)
    assert max(len(peer.member.roster.statuses) for peer in peers[40:50]) < 300


def test_peers_that_nobody_can_dial_are_all_heard():
    world, origin, _ = fleet(100, listens=False)
    world.until(lambda: len(origin.member.roster.statuses) == 100, 10)


def test_a_peer_that_cannot_reach_the_origin_is_heard_through_another():
    world, origin, (near,) = fleet(1)
    far = Host(world, origin, near)
    far.blind_to.add(origin)
    world.until(lambda: origin.sees(far), 5)


@pytest.mark.parametrize("seed", range(3))
def test_without_its_publisher_a_fleet_holds_together_and_takes_the_next_version(seed):
    world, origin, peers = fleet(80, seed)
    origin.member.channel.adopt(version(1)), origin.wake()
    world.until(lambda: all(peer.member.version == 1 for peer in peers), 10)
    origin.leave()
    world.until(
        lambda: sum(not peer.member.tree.parent for peer in peers) == 1 and not origin.alive, 60
    )
    world.run(30)
    spent, _ = world.bytes, world.run(60)
    assert (world.bytes - spent) / 60 / 80 < 400  # bytes a second for each, at rest

    origin = Host(world, seeder=True, key=KEY, address=origin.address)
    origin.member.channel.adopt(version(2))
    world.until(lambda: all(peer.member.version == 2 for peer in peers), 5)
    world.until(lambda: len(origin.member.roster.statuses) == 80, 10)


def test_a_publisher_that_nobody_can_dial_joins_from_below():
    world, origin, peers = fleet(10)
    world.run(2)
    origin.leave()
    world.run(20)
    hidden = Host(world, peers[3], seeder=True, key=KEY, listens=False)
    hidden.member.channel.adopt(version(1))
    world.until(lambda: all(peer.member.version == 1 for peer in peers), 5)
    world.until(lambda: len(hidden.member.roster.statuses) == 10, 5)


def test_a_version_can_be_neither_forged_nor_rolled_back():
    world, origin, (peer,) = fleet(1)
    origin.member.channel.adopt(version(5))
    world.run(1)
    parent, signed = peer.member.tree.parent, version(9).announcement
    peer.member.receive(parent, Announce(announcement=version(4).announcement), world.now)
    forgeries = version(9, Publisher(b"other", "models")).announcement, b"\1\7" + signed[2:], b"x"
    for forged in (*forgeries, version(9, Publisher(b"key", "other")).announcement):
        with pytest.raises(ProtocolError, match="not signed"):
            peer.member.receive(parent, Announce(announcement=forged), world.now)
    assert peer.member.version == 5


def test_what_one_link_can_cost_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FLEET", 300)
    world, origin, _ = fleet(1)
    world.run(1)
    (child,) = origin.member.tree.children.values()
    for _ in range(3):
        batch = tuple(Status(key=world.random.randbytes(8)) for _ in range(256))
        origin.member.receive(child, Statuses(statuses=batch), world.now)
    assert len(origin.member.roster.statuses) == 300
    with pytest.raises(ProtocolError, match="too many"):
        for _ in range(300):
            origin.member.receive(child, Watch(on=False), world.now)


DAY = 86_400_000


def publish(world, address, label, clock, *known, hold=False):
    """From a machine with no state, whose clock says that."""
    origin = Host(world, *known, seeder=True, key=KEY, address=address)
    swarm_id = SwarmId(label.encode().ljust(32), 1, bytes(16))
    added = Version(clock, swarm_id.encode(), clock, label)
    origin.member.channel.publish(Publication(PUBLISHER, History(), added, hold, world.now))
    return origin


def labels(host):
    return [each.label for each in host.member.history.versions]


@pytest.mark.parametrize("clocks", [(9, 5, 6), (5, 1, 1), (1, 2, 3)], ids=str)
@pytest.mark.parametrize("dials", [False, True])
def test_the_last_publisher_wins_and_keeps_the_history_whatever_the_clocks_say(clocks, dials):
    world, origin, peers = fleet(5)
    for label, clock in zip("abc", clocks, strict=True):
        origin.leave()
        world.run(10)
        known = peers[:1] * dials
        origin = publish(world, origin.address, label, clock * DAY, *known, hold=label == "c")
        world.run(10)
    for host in (origin, *peers):
        assert (labels(host), host.member.history.live.label) == (["c", "b", "a"], "b")


@pytest.mark.parametrize("clock", [1, 9])
def test_a_publisher_that_was_cut_off_gives_way_to_a_younger_one(clock):
    world = World()
    old = publish(world, None, "old", 5 * DAY)
    world.run(10)
    new = publish(world, None, "new", clock * DAY)
    peer = Host(world, new, key=KEY)
    world.run(10)
    old.member.tree.book.learn((peer.address,), FoundBy.GIVEN), old.wake()
    world.run(60)
    assert {host.member.history.live.label for host in (old, new, peer)} == {"new"}


def test_a_publisher_with_no_state_is_told_of_a_machine_that_is_off_until_that_is_forgotten():
    world, origin, peers = fleet(40)
    world.run(10)
    off = peers.pop()
    off.kill()
    for _ in range(2):
        origin.leave()
        world.run(20)
        origin = Host(world, seeder=True, key=KEY, address=origin.address)
        world.run(20)
        assert [peer for peer in (*peers, off) if origin.sees(peer).gone] == [off]
    origin.member.forget(origin.sees(off)), origin.wake()
    world.run(2), origin.leave(), world.run(20)
    origin = Host(world, seeder=True, key=KEY, address=origin.address)
    world.run(20)
    assert origin.sees(off).forgotten
    back = Host(world, origin, key=KEY, address=off.address)
    world.until(lambda: not origin.sees(back).forgotten, 10)


@pytest.mark.parametrize("depth", [1, 2])
def test_a_peer_whose_clock_went_back_is_heard_all_the_same(depth):
    world, origin, (near,) = fleet(1)
    world.run(100)
    first = Host(world, origin, key=KEY)
    world.run(1), first.kill(), world.run(10)
    again = Host(world, origin if depth == 1 else near, key=KEY, address=first.address)
    again.blind_to = {origin} if depth == 2 else set()
    again.report(sequence=1, state="done")
    world.until(lambda: origin.sees(again).state == "done", 5)


@pytest.mark.parametrize("seed", range(40))
def test_whoever_dies_while_publishers_come_and_go_is_marked_and_nobody_else(seed):
    world, origin, peers = fleet(6, seed)
    pause, dead = lambda: world.run(world.random.choice([0.05, 0.3, 1, 4, 12])), []
    for _ in range(3):
        pause(), origin.kill(), pause()
        dead.append(peers.pop(world.random.randrange(len(peers))))
        dead[-1].kill(), pause()
        origin = Host(world, seeder=True, key=KEY, address=origin.address)
        pause()
        visitor = Host(world, world.random.choice(peers), watches=True, key=KEY)
        pause(), visitor.leave()
    world.run(60)
    assert all(not origin.sees(peer) or origin.sees(peer).gone for peer in dead)
    assert not any(origin.sees(peer).gone for peer in peers)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_status_that_comes_back_from_above_does_not_hide_a_death_below(is_late):
    world, origin, (near,) = fleet(1)
    far = Host(world, near, key=KEY)
    far.blind_to.add(origin)
    world.run(5)
    echo = Statuses(statuses=(origin.sees(far),))
    if not is_late:
        near.member.receive(near.member.tree.parent, echo, world.now)
    far.kill()
    world.until(lambda: near.sees(far).gone, 10)
    near.member.receive(near.member.tree.parent, echo, world.now)
    world.run(5)
    assert origin.sees(far).gone and near.sees(far).gone
