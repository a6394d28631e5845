"""One random shape of honest swarm from a seed. `scripts/soak.py sweep` reports on many."""

import math
from random import Random

from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.sim.swarm import Scenario, simulate
from sncpeer.sim.swarm_network import Machine
from tests.rogues import Polluter
from tests.swarm.world import World


def shape(seed):
    rng = Random(seed)

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    peers, size, rate = round(between(2, 48)), round(between(8, 160)) << 20, between(2e6, 2e7)
    return Scenario(
        peers=peers,
        size=size,
        rate=rate,
        uplinks=tuple(between(0.25, 2) for _ in range(rng.choice([1, 2, 4]))),
        holders=tuple(between(0.25, 2) for _ in range(rng.choice([1, 1, 1, 2]))),
        delay=between(0.0005, 0.05),
        cpu=rng.choice([math.inf, math.inf, between(3, 10) * rate]),
        join_over=rng.choice([0, 0, rng.uniform(0, size / rate)]),
        deaths=rng.choice([0, 0, rng.randrange(peers // 3 + 1)]),
        die_at=rng.uniform(0.1, 0.9),
        seed=seed,
    )


def run(seed):
    """The last peer's time over the bound, and the overhead."""
    report = simulate(shape(seed))
    assert not report.unfinished, shape(seed)
    return report.last, report.overhead


def polluted(peers, seed, polluters):
    """The last honest peer's time over the bound, when some spoil every packet that they send."""
    world, uplink = World(segments=4, code=DEFAULT_CODE, seed=seed), 3
    origin = world.add(holder=True, uplink=uplink)
    kinds = [Polluter] * polluters + [Machine] * (peers - polluters)
    hosts = [world.add(origin, kind=kind, uplink=uplink) for kind in kinds]
    return world.finish(hosts[polluters:]) * uplink / world.bound
