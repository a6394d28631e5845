from sncpeer.swarm.holding.cache import Cache


def test_the_block_that_was_used_longest_ago_goes_first():
    cache = Cache(2)
    cache.put("swarm", 0, "first", 1)
    cache.put("swarm", 1, "second", 1)
    cache.get("swarm", 0)
    cache.put("swarm", 2, "third", 1)
    assert [cache.get("swarm", block) for block in range(3)] == ["first", None, "third"]
