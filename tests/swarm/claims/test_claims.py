"""Simulated peers that read one source together."""

import pytest

from sncpeer import limits
from sncpeer.protocol.manifest import DIGEST_BYTES
from sncpeer.sim.swarm_network import Machine
from sncpeer.swarm.claims.table import ClaimTable
from tests.swarm.world import World


class Reader(Machine):
    """The source gives it `source` times the usual uplink, shared among its requests."""

    def __init__(self, world, uplink, source=1.0, **options):
        self.table = ClaimTable(
            bytearray(world.layout.blocks * DIGEST_BYTES), world.random.getrandbits(32), "name"
        )
        super().__init__(world, uplink, claims=self.table, **options)
        self._seconds = source and world.layout.block_bytes / (source * world.rate)
        self._free_at, self.read_blocks = 0.0, 0

    def start(self, *known):
        super().start(*known)
        if self._seconds:
            self.later(0.5, self._begin)

    def _begin(self):
        is_seeder = self._options.get("reads_all", False)
        self.peer.reader.start(self._request, not is_seeder, is_seeder)
        self.peer.act()

    def _request(self, blocks, place=0):
        def came():
            self.read_blocks += 1
            if self.peer.reader.wants(block := blocks[place]):
                rows = self.network._rows(block, self.peer.layout.code.block_size)
                self.peer.supply(block, rows, digest_of(block))
            self._request(blocks, place + 1)

        if place == len(blocks):
            self.peer.read_ended(blocks)
            return
        self._free_at = max(self._free_at, self.now()) + self._seconds
        self.later(self._free_at - self.now(), came)

    def write(self, block, rows, then):
        assert self.table.digest(block) == digest_of(block), "its packets came before its digest"
        super().write(block, rows, then)


def digest_of(block):
    return (block + 1).to_bytes(DIGEST_BYTES)


def fleet(world, count, **options):
    first = world.add(kind=Reader, **options)
    return [first] + [world.add(first, kind=Reader, **options) for _ in range(count - 1)]


def copies(world, hosts):
    return sum(host.read_blocks for host in hosts) / world.layout.blocks


@pytest.mark.parametrize(("count", "source"), [(1, 1), (2, 1), (8, 0.1), (8, 50), (20, 1)])
def test_the_source_sends_one_copy(count, source):
    world = World(10)
    seconds = world.finish(hosts := fleet(world, count, source=source))
    assert copies(world, hosts) <= (1.1 if count > 2 else 1)
    assert seconds < 1.5 * world.bound * max(1, 1 / (count * source))


def test_a_latecomer_and_a_peer_without_a_route_read_nothing():
    world = World(8)
    hosts = fleet(world, 3)
    late = world.add(hosts[0], kind=Reader, start=world.bound / 2)
    world.finish([*hosts, late, world.add(hosts[0], kind=Reader, source=0)])
    assert late.read_blocks == 0


@pytest.mark.parametrize("seed", range(2))
def test_what_a_dead_peer_had_claimed_or_read_is_read_again(seed):
    world = World(16, seed=seed)
    *hosts, doomed = fleet(world, 8, source=0.5)
    world.run(world.bound / 6)
    while not (lost := set(doomed.peer._informed.unpassed)):
        world.run(world.now + 0.01)
    doomed.kill()
    assert world.finish(hosts) < 1.6 * world.bound
    assert 1 + len(lost) / world.layout.blocks <= copies(world, [*hosts, doomed]) < 1.25


@pytest.mark.parametrize("slow", [{"source": 0.01}, {"uplink": 0.01}])
def test_nobody_waits_for_a_slow_peer(slow):
    world = World(8)
    hosts = fleet(world, 3)
    world.add(hosts[0], kind=Reader, **slow)
    assert world.finish(hosts) < 2 * world.bound


def test_a_seeder_deals_what_it_has_read_so_far():
    world = World(16)
    seeder = world.add(kind=Reader, reads_all=True)
    hosts = [world.add(seeder, kind=Reader, source=0) for _ in range(8)]
    assert world.finish(hosts) < 1.15 * world.bound
    assert seeder.read_blocks == world.layout.blocks


def test_a_long_table_comes_in_pages(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CLAIMS_SENT", 5)
    world = World(4)
    hosts = fleet(world, 2)
    late = [world.add(hosts[0], kind=Reader, start=world.bound / n) for n in (4, 0.5)]
    world.finish(hosts + late)
    assert late[1].read_blocks == 0 and copies(world, hosts + late) < 1.1


def test_a_seeder_that_starts_afresh_does_not_wait_for_what_others_have():
    world = World(4)
    first = world.add(kind=Reader, reads_all=True)
    world.at(world.bound / 2, first.kill)
    second = world.add(kind=Reader, reads_all=True, start=world.bound / 2)
    hosts = [world.add(first, second, kind=Reader, source=0) for _ in range(2)]
    assert world.finish([second, *hosts]) < 1.5 * world.bound + 2
