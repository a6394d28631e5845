"""Reaching one peer, by whichever of its addresses first proves to be a member of the swarm."""

import asyncio
import logging
from collections.abc import Container

from sncpeer import limits
from sncpeer.discovery import dns
from sncpeer.net import sockets
from sncpeer.net.certificate import Credentials
from sncpeer.net.tls_factory import TlsFactory
from sncpeer.net.tls_socket import TlsSocket, reason_for
from sncpeer.protocol.address import Address
from sncpeer.protocol.reasons import Reason
from sncpeer.swarm.neighbours.contacts import FoundBy, KnownPeer

log = logging.getLogger("sncpeer")


def addresses_of(said: tuple[Address, ...], port: int, remote: Address) -> tuple[Address, ...]:
    """Where others can reach a peer that gave these addresses and this port."""
    seen = [Address(remote.host, port)] if port and not remote.is_loopback else []
    return tuple(dict.fromkeys([*seen, *said]))[: limits.MAX_ID_ADDRESSES]


class Dialler:
    """Dials for one swarm or fleet, and remembers why that fails."""

    def __init__(self, credentials: Credentials, factory: TlsFactory) -> None:
        self._credentials, self._factory = credentials, factory
        self.ours: set[Address] = set()  # addresses that have turned out to lead back here
        self.unreachable = ""  # how the latest dial failed

    @property
    def why_alone(self) -> str:
        return f"cannot reach {self.unreachable}" if self.unreachable else "no peer answers"

    async def dial(self, entry: KnownPeer) -> tuple[TlsSocket, Address] | None:
        try:
            return await _reach(entry.addresses, self.ours, self._credentials, self._factory)
        except ConnectionError as error:
            log.debug("dial failed", extra={"reason": str(error)})
            if entry.source is FoundBy.GIVEN or not self.unreachable:
                self.unreachable = str(error)
            return None


async def _reach(
    addresses: tuple[Address, ...],
    ours: Container[Address],
    credentials: Credentials,
    factory: TlsFactory,
) -> tuple[TlsSocket, Address]:
    """Dial all addresses but `ours` at once. Raises ConnectionError, saying how each failed."""
    winner: asyncio.Future[tuple[TlsSocket, Address]] = asyncio.get_running_loop().create_future()
    failures = dict.fromkeys(addresses, "no answer")

    async def attempt(given: Address, address: Address, rank: int) -> None:
        tls = None
        try:
            sock = await sockets.dial(address, rank)
            tls = factory.wrap(sock, credentials)
            await tls.handshake()
            if not winner.done():
                winner.set_result((tls, address))
                tls = None
                if not deadline.expired():
                    deadline.reschedule(0)  # which calls off the others
        except OSError as error:
            failures[given] = reason_for(error).text
        finally:
            if tls:
                tls.close(Reason("not needed"))

    async def look_up(given: Address, rank: int) -> None:
        found = [given] if given.ip else await dns.resolve(given)
        if not found:
            failures[given] = "no such name"
        for later, address in enumerate(found[: limits.MAX_ID_ADDRESSES]):
            if address in ours:
                failures[given] = "that is this peer"
            else:
                group.create_task(attempt(given, address, rank + later))

    try:
        async with asyncio.timeout(limits.HANDSHAKE_SECONDS) as deadline:
            async with asyncio.TaskGroup() as group:
                for rank, given in enumerate(addresses):
                    group.create_task(look_up(given, rank))
    except TimeoutError:
        pass
    except BaseException:
        if winner.done():
            winner.result()[0].close(Reason("not needed"))
        raise
    if not winner.done():
        raise ConnectionError(", ".join(f"{given} ({why})" for given, why in failures.items()))
    return winner.result()
