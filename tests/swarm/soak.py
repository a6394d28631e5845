"""One random swarm from a seed: churn, partitions and rogues. `scripts/soak.py` runs hundreds."""

import math
from random import Random

from sncpeer import limits
from sncpeer.sim.swarm_network import Machine
from tests.rogues import Liar, Polluter, RarePolluter, Useless
from tests.swarm.world import RATE, SMALL_CODE, World

CODES = [
    SMALL_CODE,
    SMALL_CODE,
    "chunked:k=128,d=16",
    "dense:k=48",
    "grid:rows=8,columns=16",
    "diagonal:k=128,d=16,L=14",
    "random-layer:k=96,d=8,L=20+bridge:size=48,count=1",
]


def run(seed):
    """Raises for a wrong byte, and if honest peers are slow to finish once all is healed.

    Returns the share of the time allowed that they took.
    """
    rng = Random(seed)
    delay, rate = rng.choice([0.001, 0.05]), rng.choice([1, 4, 16]) * RATE
    world = World(rng.randint(1, 6), rng.choice(CODES), seed, rng.randrange(40), delay, rate)
    options = {"schedule": rng.choice(["balanced"] * 4 + ["paper"])}
    origin = world.add(holder=True, uplink=rng.choice([0.3, 1, 4]), **options)
    known = [origin]
    if rng.random() < 0.3:
        known.append(world.add(holder=True, kind=rng.choice([Machine, Liar, Polluter]), **options))
    honest, mutes, zones = [], rng.choice([0, 0, 0.2, 1]), rng.choice([[""], [""], ["", "a", "b"]])
    blocks = range(world.layout.blocks)
    for i in range(rng.randint(1, 18)):
        rogue = i and rng.random() < 0.15
        start = rng.choice([0, 0, rng.uniform(0, world.bound)])
        skipped = bytes(rng.random() < 0.5 for _ in range(world.layout.segments))
        wish = rng.choice([{}] * 8 + [{"skipped": skipped}, {"streams": True}])
        if rng.random() < 0.2 and "skipped" not in wish:
            whole = [rng.random() < 0.5 for _ in range(world.layout.segments)]
            flags = [whole[b // world.layout.code.blocks] or rng.random() < 0.5 for b in blocks]
            wish = wish | {"held": flags.__getitem__}
        host = world.add(
            *known,
            kind=rng.choice([Polluter, RarePolluter, Useless, Liar]) if rogue else Machine,
            uplink=rng.choice([0.3, 1, 1, 2]),
            start=start,
            feedback=rng.random() > mutes,
            zone=rng.choice(zones),
            listens=rng.random() < 0.9,
            downlink=rng.choice([0.5, math.inf, math.inf]) * rate,
            cpu=rng.choice([2, math.inf, math.inf]) * rate,
            inactivation=rng.random() < 0.9,
            **options,
            **wish,
        )
        if i and rng.random() < 0.2:
            world.at(start + 0.1 + rng.uniform(0, world.bound), host.kill)
        elif not rogue:
            honest.append(host)
    healed = world.bound
    if rng.random() < 0.4:
        cut = rng.uniform(0, world.bound)
        healed = cut + rng.uniform(1, 40)
        for host in world.hosts.values():
            world.at(cut, setattr, host, "side", rng.randrange(2))
            world.at(healed, setattr, host, "side", 0)
    world.run(0.1)
    honest = [host for host in honest if world.lacking(host)]
    # A wrong ban lasts 30 s, and the slowest uplinks are three tenths of the bound's.
    deadline = max(healed, world.bound) + 45 + 5 * world.bound
    finished = world.finish(honest, within=deadline / world.bound) if honest else 0
    for host in world.hosts.values():
        assert not host.alive or len(host.membership.links) <= limits.MAX_LINKS
    return finished / deadline
