"""Swarms whose blocks really are compressed, and whose peers have older data."""

import os
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np
import pytest
import zstandard

from sncpeer.protocol import bits, compression
from sncpeer.protocol.compression import Zstd
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.sim.swarm import Scenario, simulate
from sncpeer.sim.swarm_network import Machine
from sncpeer.swarm.holding.holdings import ContentInfo
from tests import contents
from tests.rogues import Polluter
from tests.swarm.world import World

WIDTH, SEGMENTS = 4096, 4
CROWD = 18


class Weights(World):
    """Its content is weights, of which a few differ from `earlier`."""

    def __init__(self, seed=0):
        super().__init__(SEGMENTS, seed=seed, rate=1e6 / 8)
        code = self.layout.code
        self.layout = Layout(SEGMENTS * code.k * WIDTH, code, WIDTH)
        earlier = contents.weights(self.layout.size)
        self.earlier = np.frombuffer(earlier, np.uint8).reshape(-1, WIDTH)
        self.truth = np.frombuffer(contents.moved(earlier), np.uint8).reshape(-1, WIDTH)
        self.content = ContentInfo(self.layout, self._matches, WIDTH, Zstd(lambda: 0.0))
        self.bound = self.layout.size / self.rate

    def with_base(self, *known, **options):
        host = self.add(*known, old=OldPackets(based=bits.span(0, self.layout.blocks)), **options)
        host.older = self.earlier
        return host

    def with_packets(self, *known, lacking, **options):
        """It has all but those members of each block."""
        members = bits.span(0, self.layout.code.block_size) & ~lacking
        old = OldPackets(dict.fromkeys(range(self.layout.blocks), members))
        return self.add(*known, old=old, **options)

    def share(self, hosts):
        return max(host.received_bytes for host in hosts) / self.layout.size


class OtherZstd(Machine):
    """Its zstd gives other bytes."""

    def start(self, *known):
        class Other(Zstd):
            def pack(self, *arguments):
                with pytest.MonkeyPatch.context() as patch:
                    checked = [zstandard.ZstdCompressor(write_checksum=True)]
                    patch.setattr(compression, "_compressors", {True: checked, False: checked})
                    return super().pack(*arguments)

        usual = self.network.content
        self.network.content = replace(usual, codec=Other(lambda: 0.0))
        super().start(*known)
        self.network.content = usual


@pytest.mark.parametrize("peers", [1, 5, CROWD])
def test_a_first_copy_travels_compressed_and_a_crowd_mixes_it(peers):
    world = Weights()
    origin = world.add(holder=True)
    hosts = [world.add(origin) for _ in range(peers)]
    assert world.finish(hosts) < 0.92 * world.bound
    assert world.share(hosts) < 0.73
    assert all(host.peer.counts.coded_packets for host in hosts) == (peers == CROWD)


@pytest.mark.parametrize("peers", [1, 5, CROWD])
def test_peers_with_the_base_get_the_difference_and_those_without_finish_too(peers):
    world = Weights()
    origin = world.with_base(holder=True)
    followers = [world.with_base(origin) for _ in range(peers)]
    others = [world.add(origin, compress="always"), world.add(origin, compress="never")]
    world.finish(followers + others)
    assert world.share(followers) < 0.05
    assert world.share(others[:1]) < 0.75 and not others[1].peer.counts.compressed_bytes


def test_a_latecomer_with_the_base_leaves_holders_without_it_alone():
    world = Weights()
    holders = [world.add(holder=True), world.with_base(holder=True)]
    world.finish([follower := world.with_base(*holders)])
    assert world.share([follower]) < 0.12


@pytest.mark.parametrize("peers", [2, 6, CROWD])
def test_followers_of_different_versions_each_get_what_they_lack(peers):
    world = Weights()
    origin, versions = world.add(holder=True), (0b11, 0b0111_1000_0000_0010)
    hosts = [world.with_packets(origin, lacking=versions[each % 2]) for each in range(peers)]
    world.finish([*hosts, fresh := world.add(origin)])
    assert world.share(hosts[::2]) < 1.15 * 2 / 16 and world.share(hosts[1::2]) < 1.15 * 5 / 16
    assert world.share([fresh]) < 0.75
    assert all(host.peer.counts.coded_packets for host in hosts) == (peers == CROWD)


@pytest.mark.parametrize("kind", ["base", "packets"])
def test_wrong_older_data_costs_its_blocks_and_nobody_is_blamed(kind):
    world = Weights()
    origin = world.with_base(holder=True)
    add = world.with_base if kind == "base" else lambda *a: world.with_packets(*a, lacking=1)
    hosts = [add(origin) for _ in range(4)]
    hosts[0].older = hosts[0].older.copy()
    hosts[0].older[5::64, 9] ^= 1  # in a quarter of the blocks
    world.finish(hosts)
    assert 0.15 < world.share(hosts[:1]) < 0.35 and world.share(hosts[1:]) < 0.08
    assert not any(host.peer.polluted_at for host in hosts)


@pytest.mark.parametrize(("peers", "dies"), [(1, False), (1, True), (5, False), (CROWD, True)])
@pytest.mark.parametrize("other", [{"kind": OtherZstd}, {"compress": "never"}])
def test_holders_that_pack_differently_serve_one_swarm(peers, other, dies):
    world = Weights()
    holders = [world.add(holder=True), world.add(holder=True, **other)]
    hosts = [world.add(*holders) for _ in range(peers)]
    if dies:
        world.at(world.bound / 5, holders[0].kill)
    assert world.finish(hosts) < 1.4 * world.bound
    assert world.share(hosts) < 1.15 and not any(host.peer.polluted_at for host in hosts)


def test_relays_pass_on_a_packing_that_they_could_not_have_made():
    world = Weights()
    origin = world.add(holder=True, kind=OtherZstd)
    hosts = [world.add(origin) for _ in range(CROWD)]
    world.finish(hosts)
    assert world.share(hosts) < 0.75


@pytest.mark.parametrize(("peers", "has_base"), [(4, False), (4, True), (CROWD, False)])
def test_corrupt_packed_blocks_count_as_pollution(peers, has_base):
    world = Weights()
    add = world.with_base if has_base else world.add
    origin = add(holder=True)
    add(origin, kind=Polluter)
    world.finish(hosts := [add(origin) for _ in range(peers)], within=6)
    assert any(host.peer.polluted_at for host in hosts)


@pytest.mark.parametrize("blind", [{"feedback": False}, {"schedule": "paper"}])
def test_a_blind_peer_may_join_at_any_time(blind):
    world = Weights()
    origin = world.with_base(holder=True)
    hosts = [world.add(origin), world.with_base(origin), world.with_packets(origin, lacking=255)]
    world.finish([*hosts, world.add(origin, start=world.bound / 50, **blind)], within=5)
    assert not any(host.peer.polluted_at for host in hosts)


@pytest.mark.parametrize(("mode", "most"), [("auto", 1.03), ("always", 0.8)])
def test_one_peer_can_ask_for_compression_where_it_is_not_quicker(mode, most):
    world = Weights()
    slow_cpu = Zstd(iter(range(1 << 30)).__next__)
    world.content = replace(world.content, codec=slow_cpu)
    origin = world.add(holder=True)
    hosts = [world.add(origin) for _ in range(CROWD)] + [world.add(origin, compress=mode)]
    world.finish(hosts)
    assert most - 0.13 < world.share(hosts[-1:]) < most


@pytest.mark.parametrize("peers", [8, CROWD])
def test_blocks_of_very_different_sizes_keep_the_links_busy(peers):
    shares = 0.05, 0.3, 1.0, 0.2, 0.1, 0.6, 0.25, 0.02
    report = simulate(Scenario(peers=peers, size=256 << 20, packed=shares))
    assert report.last < 1.25 and report.overhead < 0.02


@pytest.mark.parametrize("seed", [24, 27, 33, 95, *range(int(os.environ.get("MIXED_SWARMS", 0)))])
def test_any_mixture_of_peers_finishes_with_the_right_bytes(seed):
    world, random = Weights(seed), Random(seed)

    def add(*known, **options):
        options["kind"] = random.choice([Machine, Machine, OtherZstd])
        options["compress"] = random.choice(["auto", "auto", "auto", "always", "never"])
        options["zone"] = str(random.randrange(zones))
        ways = [world.add, world.with_base]
        if "holder" not in options:
            ways.append(partial(world.with_packets, lacking=random.randrange(1, 1 << 16)))
        return random.choice(ways)(*known, uplink=random.choice([0.3, 1, 1, 2]), **options)

    zones = random.choice([1, 1, 2])
    holders = [add(holder=True) for _ in range(random.randint(1, 3))]
    starts = [random.choice([0, 0, world.bound / 3]) for _ in range(random.choice([2, 6, 20]))]
    hosts = [add(*holders, start=start) for start in starts]
    for doomed in (*holders[1:], hosts.pop()):
        world.at(world.bound * random.uniform(0.4, 1), doomed.kill)
    world.finish(hosts, within=8)
    assert world.share(hosts) < 1.5 and not any(host.peer.polluted_at for host in hosts)
