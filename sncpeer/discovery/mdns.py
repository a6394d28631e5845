"""Peers on the local network, through multicast DNS service discovery.

Every peer is an instance of one service, named by the swarm's discovery key and a random tag.
The tag makes the name unique, so it is announced at once, without probing for conflicts.
"""

import asyncio
import importlib
import secrets
import sys
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING

from sncpeer import limits
from sncpeer.discovery import Found, log
from sncpeer.discovery.shared import Shared
from sncpeer.protocol.address import Address

if TYPE_CHECKING:
    from zeroconf import IPVersion
    from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

SERVICE = "_sncpeer._tcp.local."
_REPORT_PAUSE = 10.0  # between reports of the peers that are already known
_RESTART_PAUSE = 10.0
_REQUEST_MILLISECONDS = 2000
_GOODBYE_SECONDS = 0.02  # time for the first goodbye; a lost one only leaves a stale hint
# On macOS and the BSDs, an IPv6 socket hears no IPv4 multicast.
_ONE_SOCKET_HEARS_BOTH = sys.platform == "linux"

_responders: Shared["AsyncZeroconf"] = Shared(lambda responder: responder.async_close())


async def browse(key: bytes, addresses: Sequence[Address], found: Found) -> None:
    """Publish our IP addresses under the key, and report those that others publish under it."""
    await asyncio.to_thread(importlib.import_module, "zeroconf.asyncio")
    from zeroconf import IPVersion

    single = IPVersion.V4Only, IPVersion.V6Only
    responders = [(IPVersion.All, *single)] if _ONE_SOCKET_HEARS_BOTH else [*zip(single)]
    ours: set[str] = set()
    async with asyncio.TaskGroup() as group:
        for versions in responders:
            group.create_task(_browse(versions, key, addresses, ours, found))


async def _browse(
    versions: tuple["IPVersion", ...],
    key: bytes,
    addresses: Sequence[Address],
    ours: set[str],
    found: Found,
) -> None:
    """On one responder, of the first of these IP versions that can be had."""
    from zeroconf import Error

    services, warned = _services(key, addresses), False
    ours.update(service.name for service in services)
    while True:
        try:
            async with (
                _responders.use(partial(_start_responder, versions), versions) as responder,
                AsyncExitStack() as stack,
            ):
                for service in services:
                    await _publish(responder, service, stack)
                await _report(responder, key, ours, found)
        except (OSError, Error) as error:
            if not warned:
                facts = {"reason": str(error), "ip_version": versions[0].name}
                log.info("mDNS is not available; still trying", extra=facts)
            warned = True
        await asyncio.sleep(_RESTART_PAUSE)


def _start_responder(versions: tuple["IPVersion", ...]) -> "AsyncZeroconf":
    from zeroconf.asyncio import AsyncZeroconf

    # zeroconf raises RuntimeError when no interface has an address of the version asked for.
    for version in versions:
        try:
            return AsyncZeroconf(ip_version=version)
        except (OSError, RuntimeError) as error:
            reason = str(error)
    raise OSError(reason)


def _services(key: bytes, addresses: Sequence[Address]) -> list["AsyncServiceInfo"]:
    """One instance for each port, since an instance has many addresses but a single port."""
    from zeroconf.asyncio import AsyncServiceInfo

    hosts = defaultdict(list)
    for address in addresses:
        if ip := address.ip:
            hosts[address.port].append(ip.packed)
    services = []
    for port, packed in hosts.items():
        tag = secrets.token_hex(8)
        name, server = f"{key.hex()}-{tag}.{SERVICE}", f"sncpeer-{tag}.local."
        services.append(AsyncServiceInfo(SERVICE, name, port, addresses=packed, server=server))
    return services


async def _publish(
    responder: "AsyncZeroconf", service: "AsyncServiceInfo", stack: AsyncExitStack
) -> None:
    announcing = asyncio.ensure_future(
        await responder.async_register_service(service, cooperating_responders=True)
    )

    async def withdraw() -> None:
        announcing.cancel()
        with suppress(TimeoutError):
            goodbyes = await responder.async_unregister_service(service)
            await asyncio.wait_for(goodbyes, _GOODBYE_SECONDS)

    stack.push_async_callback(withdraw)


async def _report(responder: "AsyncZeroconf", key: bytes, ours: set[str], found: Found) -> None:
    from zeroconf import BadTypeInNameException, DNSQuestionType, ServiceStateChange
    from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo

    known: set[str] = set()
    fresh: set[str] = set()
    changed = asyncio.Event()
    # Of several processes on one host, only one would get an answer sent by unicast.
    multicast = DNSQuestionType.QM

    def on_change(name: str, state_change: ServiceStateChange, **_: object) -> None:
        if state_change is ServiceStateChange.Removed:
            known.discard(name)
            fresh.discard(name)
        elif name.startswith(key.hex()) and name not in ours:
            if len(known) >= limits.MAX_DISCOVERED and name not in known:
                fresh.discard(known.pop())
            known.add(name)
            fresh.add(name)
            changed.set()

    async def look_up(name: str) -> None:
        with suppress(BadTypeInNameException):
            service = AsyncServiceInfo(SERVICE, name)
            await service.async_request(responder.zeroconf, _REQUEST_MILLISECONDS, multicast)
            if service.port:
                for host in service.parsed_scoped_addresses()[: limits.MAX_ID_ADDRESSES]:
                    found(Address(host, service.port))

    async with AsyncServiceBrowser(
        responder.zeroconf, SERVICE, handlers=[on_change], question_type=multicast
    ):
        while True:
            try:
                async with asyncio.timeout(_REPORT_PAUSE):
                    await changed.wait()
            except TimeoutError:
                fresh.update(known)
            names = list(fresh)
            fresh.clear()
            changed.clear()
            await asyncio.gather(*map(look_up, names))
