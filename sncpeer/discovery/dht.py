"""Peers through the Mainline DHT, by way of the optional libtorrent.

libtorrent serves as a DHT node and nothing else: it has no torrent, takes no BitTorrent
connection, maps no port, and contacts no node until `_Node.join` names one.
"""

import asyncio
import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any

from sncpeer import limits
from sncpeer.discovery import Found, log
from sncpeer.discovery.dns import resolve
from sncpeer.discovery.interfaces import local_hosts
from sncpeer.discovery.shared import Shared
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address, parse_address

USUAL_PORT = 6881
_POLL_SECONDS = 0.1
# Rounds are frequent while the routing table fills, then well within the time for which nodes
# remember an announcement.
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 120.0

_DHT_ONLY = {
    "enable_dht": True,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_incoming_tcp": False,
    "enable_incoming_utp": False,
}
# The public DHT's defences take many nodes in one subnet for an attack. A fleet is just that.
_PRIVATE = {
    "dht_restrict_routing_ips": False,
    "dht_restrict_search_ips": False,
    "dht_ignore_dark_internet": False,
    "dht_prefer_verified_node_ids": False,
    "dht_block_ratelimit": 1000,
    "dht_upload_rate_limit": limits.MIB,
}


def check_dht() -> None:
    if importlib.util.find_spec("libtorrent") is None:
        raise UsageError("the DHT needs libtorrent; install it with: pip install 'sncpeer[dht]'")


async def search(
    key: bytes, port: int, found: Found, *, listen_host: str, bootstrap: Sequence[Address] | None
) -> None:
    """Announce our port under the key, and report who else has. No bootstrap: the public DHT."""
    check_dht()
    libtorrent = await asyncio.to_thread(importlib.import_module, "libtorrent")
    entries = None if bootstrap is None else tuple(bootstrap)
    hosts = await _hosts_to_listen_on(listen_host, private=entries is not None)
    async with _nodes.use(lambda: _Node(libtorrent, hosts, entries), (hosts, entries)) as node:
        node.listeners.append((key, found))
        try:
            pause = _FIRST_PAUSE
            while True:
                await node.join()
                node.announce(key, port)
                for _ in range(round(pause / _POLL_SECONDS)):
                    await asyncio.sleep(_POLL_SECONDS)
                    node.deliver()
                pause = min(2 * pause, _LONGEST_PAUSE)
        finally:
            node.listeners.remove((key, found))


async def _hosts_to_listen_on(listen_host: str, private: bool) -> tuple[str, ...]:
    if listen_host not in ("0.0.0.0", "::"):
        resolved = await resolve(Address(listen_host, 0))
        return tuple(address.host for address in resolved)
    ipv6 = listen_host == "::"
    if private:
        # Given a wildcard, libtorrent runs its DHT only where there is a route to the Internet.
        return tuple(local_hosts(ipv4=True, ipv6=ipv6))
    return ("0.0.0.0", "::") if ipv6 else ("0.0.0.0",)


class _Node:
    def __init__(
        self, libtorrent: Any, hosts: Sequence[str], bootstrap: Sequence[Address] | None
    ) -> None:
        self.listeners: list[tuple[bytes, Found]] = []
        self._libtorrent = libtorrent
        self._bootstrap = bootstrap
        alerts = libtorrent.alert.category_t
        self._session = libtorrent.session(
            {
                **_DHT_ONLY,
                **({} if bootstrap is None else _PRIVATE),
                "listen_interfaces": ",".join(str(Address(host, 0)) for host in hosts),
                "alert_mask": alerts.dht_operation_notification | alerts.error_notification,
            }
        )

    async def join(self) -> None:
        """Name the entry points, each round, in case they were down or have moved."""
        # We resolve names ourselves, because libtorrent cannot be closed during a lookup.
        if self._bootstrap is None:
            names = self._libtorrent.default_settings()["dht_bootstrap_nodes"].split(",")
            routers = await _resolve_all([parse_address(name) for name in names])
            self._session.apply_settings({"dht_bootstrap_nodes": ",".join(map(str, routers))})
        else:
            for address in await _resolve_all(self._bootstrap):
                self._session.add_dht_node(tuple(address))

    def announce(self, key: bytes, port: int) -> None:
        """An announcement begins with a search, whose answers come as alerts."""
        try:
            self._session.dht_announce(self._libtorrent.sha1_hash(key), port, 0)
        except TypeError:
            # A distribution's own package is not held to the version that the extra asks for.
            raise UsageError(
                f"libtorrent {self._libtorrent.__version__} cannot announce in the DHT; "
                "upgrade it with: pip install --upgrade libtorrent"
            ) from None

    def deliver(self) -> None:
        for alert in self._session.pop_alerts():
            if isinstance(alert, self._libtorrent.listen_failed_alert):
                log.warning("the DHT cannot listen", extra={"reason": alert.message()})
            elif isinstance(alert, self._libtorrent.dht_get_peers_reply_alert):
                self._report(alert.info_hash.to_bytes(), alert.peers())

    def _report(self, key: bytes, peers: list[tuple[str, int]]) -> None:
        for wanted, found in self.listeners:
            if wanted == key:
                for host, port in peers[: limits.MAX_DISCOVERED]:
                    if port:
                        found(Address(host, port))

    async def close(self) -> None:
        # A session ends when its last reference goes, and then waits for its thread.
        await asyncio.to_thread(delattr, self, "_session")


async def _resolve_all(names: Sequence[Address]) -> list[Address]:
    answers = await asyncio.gather(*map(resolve, names))
    if not any(answers):
        log.warning("no entry point of the DHT resolves; still trying")
    return [address for answer in answers for address in answer]


_nodes = Shared(_Node.close)
