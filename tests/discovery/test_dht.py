"""On a private DHT. No test may reach for the public routers."""

import asyncio
import importlib.util

import pytest

from sncpeer.discovery import dht
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address
from tests.discovery.helpers import KEY, in_namespace, running, until

libtorrent = pytest.importorskip("libtorrent")


def private_dht(*hosts):
    settings = {**dht._DHT_ONLY, **dht._PRIVATE}
    nodes = [libtorrent.session({**settings, "listen_interfaces": f"{host}:0"}) for host in hosts]
    asyncio.run(until(lambda: all(n.is_dht_running() and n.listen_port() for n in nodes)))
    entry = Address(hosts[0], nodes[0].listen_port())
    for node in nodes[1:]:
        node.add_dht_node(tuple(entry))
    return nodes, entry


def test_peers_meet_under_their_own_key(run):
    _nodes, entry = private_dht("127.0.0.1", "127.0.0.1", "127.0.0.1")
    found, other = set(), set()

    def way(key, port, found, host):
        return dht.search(key, port, found, listen_host=host, bootstrap=[entry])

    async def scenario():
        async with running(
            way(KEY, 1001, id, "127.0.0.2"),
            way(KEY, 1002, found.add, "127.0.0.3"),
            way(b"x" * 20, 1003, other.add, "127.0.0.3"),
        ):
            await until(lambda: ("127.0.0.2", 1001) in found and other)
            assert len(dht._nodes._things) == 2
        assert not dht._nodes._things

    run(scenario())
    assert found <= {("127.0.0.2", 1001), ("127.0.0.3", 1002)}
    assert other == {("127.0.0.3", 1003)}


def on_every_address():
    _nodes, entry = private_dht("10.0.0.1")
    found = set()

    async def scenario():
        way = dht.search(KEY, 1001, found.add, listen_host="0.0.0.0", bootstrap=[entry])
        async with running(way):
            await until(lambda: found)

    asyncio.run(scenario())
    print(*found, end="")


def test_a_private_dht_works_without_a_default_route():
    setup = "ip link add near type veth peer name far; ip addr add 10.0.0.1/24 dev near"
    setup += "; ip link set near up; ip link set far up"
    assert in_namespace(setup, on_every_address) == "10.0.0.1:1001"


def through_routers():
    _nodes, entry = private_dht("127.0.0.1", "127.0.0.4", "127.0.0.5")
    libtorrent.default_settings = lambda: {"dht_bootstrap_nodes": str(entry)}
    dht._DHT_ONLY.update(dht._PRIVATE)
    found = set()

    async def scenario():
        async with running(dht.search(KEY, 1, found.add, listen_host="127.0.0.2", bootstrap=None)):
            await until(lambda: found)

    asyncio.run(scenario())
    print(*found, end="")


def test_the_default_is_libtorrents_routers_here_replaced_by_our_own():
    assert in_namespace("", through_routers) == "127.0.0.2:1"


def test_a_missing_libtorrent_names_the_extra(monkeypatch):
    dht.check_dht()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(UsageError, match=r"sncpeer\[dht\]"):
        dht.check_dht()


def test_a_libtorrent_that_cannot_announce_is_named(monkeypatch):
    monkeypatch.setattr(libtorrent.session, "dht_announce", lambda session, key: None)
    way = dht.search(KEY, 1, id, listen_host="127.0.0.1", bootstrap=[])
    with pytest.raises(UsageError, match=r"cannot announce.*upgrade"):
        asyncio.run(asyncio.wait_for(way, 30))
