"""Peers through a standard BitTorrent tracker: when to announce, and what.

The tracker sees the discovery key as an info hash. It records the address that an announcement
comes from, so there is one announcer for each IP version (BEP 7), both under one identity.
"""

import asyncio
import random
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from urllib.parse import SplitResult, urlsplit

from sncpeer import limits
from sncpeer.discovery import Found, log
from sncpeer.discovery.dns import resolve
from sncpeer.discovery.tracker_messages import Event, Reply, TrackerError, TrackerRequest, Transport
from sncpeer.discovery.tracker_udp import UdpTransport
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address, is_host
from sncpeer.text import printable

_DEFAULT_PORTS = {"http": 80, "https": 443, "udp": 0}
_SHORTEST_INTERVAL = 1.0  # a tracker's interval is obeyed between these two
_LONGEST_INTERVAL = 24 * 3600.0
_FIRST_EARLY_INTERVAL = 5.0  # doubling for as long as we stay lonely
_POLL_SECONDS = 0.5  # how soon a completion is noticed
_GOODBYE_SECONDS = 0.5


def check_tracker_url(url: str) -> None:
    """Raise UsageError unless this is a tracker's URL that an id can carry."""
    _parse(url)


async def announce(
    url: str,
    key: bytes,
    port: int,
    found: Found,
    *,
    complete: Callable[[], bool],
    source_host: str | None,
    lonely: Callable[[], bool] = lambda: False,
) -> None:
    """Stay listed at the tracker and report its peers, ourselves among them.

    While `lonely`, we ask again before the interval is over, if the tracker allows that.
    `source_host` is the host that we listen on. None and `::` stand for every address.
    """
    try:
        parts, tracker = _parse(url)
    except UsageError as error:
        # It came in somebody's id, and the other ways to find peers may still work.
        log.warning("a tracker is left out", extra={"reason": str(error)})
        await asyncio.Event().wait()  # like every other way, this one ends only when cancelled
        return
    sources: dict[int, str | None] = {4: None, 6: None}
    if source_host not in (None, "::"):
        resolved = await resolve(Address(source_host, port))
        sources = {_version(address): address.host for address in reversed(resolved)} or sources
    identity = TrackerRequest(
        key, secrets.token_hex(10).encode(), secrets.randbits(32), port, False, Event.NONE
    )
    async with asyncio.TaskGroup() as group:
        for version, source in sources.items():
            announcer = _Announcer(_transport(parts, source), tracker, identity, complete, lonely)
            group.create_task(announcer.run(version, set(sources), found))


class _Announcer:
    def __init__(
        self,
        transport: Transport,
        tracker: Address,
        identity: TrackerRequest,
        complete: Callable[[], bool],
        lonely: Callable[[], bool],
    ) -> None:
        self._transport = transport
        self._tracker = tracker
        self._identity = identity
        self._complete = complete
        self._lonely = lonely
        self._early_interval = _FIRST_EARLY_INTERVAL
        self._listed_at: Address | None = None
        self._listed_complete = False
        self._failures = 0

    async def run(self, version: int, all_versions: set[int], found: Found) -> None:
        loop = asyncio.get_running_loop()
        try:
            while True:
                began = loop.time()
                try:
                    reply = await self._announce(version, all_versions, found)
                except (OSError, TrackerError) as error:
                    self._log_failure(error, version)
                    reply = None
                if reply is None:
                    retry = began + self._transport.retry_seconds(self._failures)
                    self._failures += 1
                    await asyncio.sleep(retry - loop.time())
                else:
                    self._failures = 0
                    await self._wait(reply)
        finally:
            await self._leave()

    async def _announce(self, version: int, all_versions: set[int], found: Found) -> Reply | None:
        """Announce once, or return None if this is the other announcer's job."""
        addresses = await resolve(self._tracker)
        if version == min(all_versions) and not all_versions & set(map(_version, addresses)):
            raise TrackerError("it has no address that we can reach from where we listen")
        addresses = [address for address in addresses if _version(address) == version]
        if not addresses:
            return None
        # Stay with an address that works. After a failure, any other may be better.
        stay = self._listed_at in addresses and not self._failures
        address = self._listed_at if self._listed_at and stay else random.choice(addresses)
        complete = self._complete()
        if self._listed_at is None:
            event = Event.STARTED
        else:
            event = Event.COMPLETED if complete and not self._listed_complete else Event.NONE
        said = replace(self._identity, complete=complete, event=event)
        reply = await self._transport.ask(address, said, self._failures)
        self._listed_at, self._listed_complete = address, complete
        log.debug("announced", extra={"tracker": str(self._tracker), "peers": len(reply.peers)})
        for peer in reply.peers:
            found(peer)
        return reply

    async def _wait(self, reply: Reply) -> None:
        """Only an event, or the need for peers (BEP 3), ends the interval early."""
        now = asyncio.get_running_loop().time
        began, least = now(), reply.least_interval
        with suppress(TimeoutError):
            async with asyncio.timeout(
                min(max(reply.interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
            ):
                while self._listed_complete or not self._complete():
                    is_allowed = least is not None and now() - began >= max(
                        least, self._early_interval
                    )
                    if is_allowed and self._lonely():
                        self._early_interval *= 2
                        return
                    await asyncio.sleep(
                        _LONGEST_INTERVAL if self._listed_complete else _POLL_SECONDS
                    )
        self._early_interval = _FIRST_EARLY_INTERVAL

    async def _leave(self) -> None:
        try:
            if self._listed_at is not None:
                said = replace(self._identity, complete=self._complete(), event=Event.STOPPED)
                with suppress(OSError, TrackerError):
                    async with asyncio.timeout(_GOODBYE_SECONDS):
                        await self._transport.ask(self._listed_at, said, 0)
        finally:
            self._transport.close()

    def _log_failure(self, error: Exception, version: int) -> None:
        # The URL stays out of the log: its path or query may be a pass key.
        reason = printable(str(error)) or "it does not answer"
        facts = {"tracker": str(self._tracker), "ip_version": version, "reason": reason}
        facts["info_hash"] = self._identity.info_hash.hex()  # for the tracker's whitelist
        report = log.debug if self._failures else log.warning
        report("a tracker failed; still trying", extra=facts)


def _transport(url: SplitResult, source_host: str | None) -> Transport:
    if url.scheme == "udp":
        return UdpTransport(url, source_host)
    from sncpeer.discovery.tracker_http import HttpTransport

    return HttpTransport(url, source_host)


def _version(address: Address) -> int:
    return 6 if ":" in address.host else 4


def _parse(url: str) -> tuple[SplitResult, Address]:
    if len(url) > limits.MAX_TRACKER_URL_BYTES:
        raise UsageError(
            f"a tracker's URL is over {limits.MAX_TRACKER_URL_BYTES} characters; use a shorter one"
        )
    with suppress(ValueError, KeyError):
        parts = urlsplit(url)
        default_port = _DEFAULT_PORTS[parts.scheme]
        host, port = parts.hostname or "", default_port if parts.port is None else parts.port
        if re.fullmatch(r"[!-~]+", url) and is_host(host) and port:
            return parts, Address(host, port)
    # What could be a login or a pass key is not repeated.
    shown = re.sub(r"(?<=[^/:])[/?].*", "", re.sub(r"[^/]*@", "", printable(url)))
    raise UsageError(
        f"'{shown}' is not a tracker's URL; write http://HOST:PORT/announce, "
        "https://HOST/announce or udp://HOST:PORT"
    )
