import pytest

from sncpeer.swarm.holding.cache import Cache
from tests.swarm.world import World


def test_the_block_that_was_used_longest_ago_goes_first():
    cache = Cache(2)
    cache.put("swarm", 0, "first", 1)
    cache.put("swarm", 1, "second", 1)
    cache.get("swarm", 0)
    cache.put("swarm", 2, "third", 1)
    assert [cache.get("swarm", block) for block in range(3)] == ["first", None, "third"]


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
def test_a_block_that_no_neighbour_lacks_is_not_kept(schedule):
    world = World()
    peer = world.add(world.add(holder=True), schedule=schedule)
    while not (peer.alive and peer.held.count(1) > world.layout.blocks / 2):
        world.run(world.now + 0.25)
    written = [block for block, held in enumerate(peer.held) if held]
    assert [block for block in written if peer.peer.peek(block) is not None] == []
