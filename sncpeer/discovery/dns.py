"""Names to addresses, through the system's resolver.

The resolver cannot be interrupted, so each lookup has a daemon thread of its own rather than one
from the loop's pool: a dead name server then delays neither disk work nor the process's exit.
"""

import asyncio
import socket
import threading
from concurrent.futures import Future

from sncpeer import limits
from sncpeer.discovery import Found, log
from sncpeer.protocol.address import Address

_TIMEOUT = 10.0  # long enough for the resolver to give up on one server and ask a second
_FIRST_PAUSE = 0.5  # services that start together appear in the DNS within moments
_LONGEST_PAUSE = 10.0
_MAX_LOOKUPS = 64

_lookups: dict[str, Future[list[str]]] = {}  # in flight, and shared by all who ask
_lookups_lock = threading.Lock()


async def resolve(address: Address) -> list[Address]:
    """Every IP address of the host, in the system's order of preference. Empty on failure."""
    if address.ip is not None:
        return [address]
    lookup = _start_lookup(address.host)
    if lookup is None:
        return []
    try:
        async with asyncio.timeout(_TIMEOUT):
            hosts = await asyncio.wrap_future(lookup)
    except TimeoutError:
        return []
    return [Address(host, address.port) for host in hosts]


async def watch_name(address: Address, found: Found) -> None:
    """Report every address of a name, again and again, as the machines behind it change."""
    pause, resolved = _FIRST_PAUSE, True
    while True:
        addresses = await resolve(address)
        if resolved and not addresses:
            log.warning("a name does not resolve; still trying", extra={"host": address.host})
        resolved = bool(addresses)
        for each in addresses:
            found(each)
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _start_lookup(host: str) -> Future[list[str]] | None:
    with _lookups_lock:
        if host not in _lookups and len(_lookups) < _MAX_LOOKUPS:
            lookup: Future[list[str]] = Future()
            lookup.set_running_or_notify_cancel()  # so that one who gives up cancels it for nobody
            threading.Thread(target=_look_up, args=(host, lookup), name="dns", daemon=True).start()
            _lookups[host] = lookup
        return _lookups.get(host)


def _look_up(host: str, lookup: Future[list[str]]) -> None:
    try:
        answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        answers = []
    with _lookups_lock:
        del _lookups[host]
    hosts = dict.fromkeys(str(answer[4][0]) for answer in answers)
    lookup.set_result(list(hosts)[: limits.MAX_DISCOVERED])
