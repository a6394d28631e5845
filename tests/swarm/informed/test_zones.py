from sncpeer.sim.swarm import Scenario, simulate
from tests.swarm.world import World


def two_zones(world):
    origin = world.add(holder=True, zone="a")
    return origin, *([world.add(origin, zone=zone) for _ in range(4)] for zone in "ab")


def test_no_single_death_stalls_a_zone():
    world = World(segments=6)
    _, near, far = two_zones(world)
    world.at(world.bound / 3, far[0].kill)
    world.at(world.bound / 2, near[0].kill)
    assert world.finish(near[1:] + far[1:]) < 1.5 * world.bound
    assert world.crossed < 1.3 * 6 * 128


def test_a_zone_does_not_starve_when_all_of_the_origins_have_gone():
    world = World(segments=6)
    _, near, far = two_zones(world)
    for host in near:
        world.at(world.bound / 2, host.kill)
    assert world.finish(far) < 1.6 * world.bound


def test_a_zone_that_comes_late_still_takes_in_about_one_copy():
    world = World(segments=6)
    origin = world.add(holder=True, zone="a")
    near = [world.add(origin, zone="a") for _ in range(4)]
    far = [world.add(origin, zone="b", start=world.bound / 2) for _ in range(4)]
    world.finish(near + far)
    assert world.crossed < 1.3 * 6 * 128


def test_peers_each_alone_in_a_zone_finish():
    world = World()
    origin = world.add(holder=True)
    assert world.finish([world.add(origin, zone=str(i)) for i in range(5)]) < 5.5 * world.bound


def test_the_few_relays_of_the_origins_zone_stay_supplied_to_the_end():
    """Were other zones' peers counted as relays, each would ask too little, and this take 1.23."""
    swarm = Scenario(peers=12, zones=3, size=256 << 20, rate=7.5e6, delay=0.025, seed=0)
    assert simulate(swarm).last < 1.17


def test_on_slow_links_a_wait_for_ones_turn_brings_no_second_copy_in():
    world = World(segments=3, rate=4e4)
    origin = world.add(holder=True, zone="a")
    world.finish([world.add(origin, zone=zone) for zone in "ab" * 10])
    assert world.crossed < 1.2 * 3 * 128  # a few cross twice, until importers are elected
