"""Finding peers: those that the id and the flags name, and DNS, trackers, the DHT and mDNS."""

from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from sncpeer import limits
from sncpeer.discovery import dht, dns, mdns, tracker
from sncpeer.node.links.host import Host
from sncpeer.protocol.address import Address, parse_address
from sncpeer.protocol.keys import discovery_key
from sncpeer.protocol.swarm_id import AnyId


def given(host: Host, any_id: AnyId) -> Iterator[tuple[Address, ...]]:
    """The peers that we are told of outright."""
    if any_id.addresses not in ((), host.addresses):
        yield any_id.addresses
    for address in map(parse_address, host.options.peers):
        if address.ip:
            yield (address,)


def searches(
    host: Host,
    any_id: AnyId,
    found: Callable[[Address], None],
    complete: Callable[[], bool],
    lonely: Callable[[], bool],
) -> Iterator[Coroutine[Any, Any, object]]:
    """The searches to run for as long as we are in the swarm. `lonely`: we need more peers."""
    options, key = host.options, discovery_key(any_id.secret)
    port = host.addresses[0].port
    for address in map(parse_address, options.peers):
        if not address.ip:
            yield dns.watch_name(address, found)
    source = None if host.bound.host == "::" else host.bound.host
    for url in list(dict.fromkeys([*options.trackers, *any_id.trackers]))[: limits.MAX_TRACKERS]:
        yield tracker.announce(
            url, key, port, found, complete=complete, lonely=lonely, source_host=source
        )
    if options.dht:
        nodes = [parse_address(node, port=dht.USUAL_PORT) for node in options.dht_nodes] or None
        yield dht.search(key, port, found, listen_host=host.bound.host, bootstrap=nodes)
    if options.mdns and not host.bound.is_loopback:
        yield mdns.browse(key, host.addresses, found)
