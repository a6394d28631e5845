"""A link's life: dial or accept, exchange greetings, serve, and clean up however it ends.

A swarm's links and its fleet's links live the same life. Each subclass says what a greeting is,
whom it admits, and what happens on an open link.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Self, TypeVar

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.net import certificate
from sncpeer.net.tls_socket import TlsSocket, reason_for
from sncpeer.node.links.connection import Connection
from sncpeer.node.links.dialler import Dialler
from sncpeer.node.links.host import Host
from sncpeer.node.tasks import Tasks
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import Message
from sncpeer.protocol.reasons import SHUTTING_DOWN, Cause, Reason, Refusal
from sncpeer.swarm.neighbours.contacts import KnownPeer
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
L = TypeVar("L")  # the core's record of a link
C = TypeVar("C", bound=Connection)
OnError = Callable[[BaseException], None]


class LinkOwner(ABC, Generic[L, C]):
    """It takes connections from `async with` until the end of that block."""

    def __init__(self, host: Host, secret: bytes, most_links: int, is_visitor: bool) -> None:
        """A visitor only looks, so it gives nobody an address to dial."""
        self.host = host
        self.credentials = certificate.credentials(secret)
        self.dialler = Dialler(self.credentials, host.tls_factory)
        self.tasks = Tasks(self.fail)
        self.connections: dict[L, C] = {}
        self._reachable_at = ((), 0) if is_visitor else (host.addresses, host.guessable_port)
        self._most_links = most_links

    async def __aenter__(self) -> Self:
        self._start()
        try:
            self.host.register(self)
        except BaseException:
            await self.tasks.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.host.unregister(self)
        try:
            await self._say_goodbye()
        finally:
            await self.tasks.stop()

    def accept(self, tls: TlsSocket, remote: Address) -> None:
        if len(self.tasks) > self._most_links + limits.MAX_HANDSHAKES:
            tls.close(Reason("too many connections"))
        else:
            task = self.tasks.start(self._run_link(tls, remote, None))
            task.add_done_callback(lambda _: tls.close(SHUTTING_DOWN))

    async def _dial(self, peer: KnownPeer) -> None:
        if reached := await self.dialler.dial(peer):
            await self._run_link(*reached, peer)
        else:
            self._dial_failed(peer)

    async def _run_link(self, tls: TlsSocket, remote: Address, dialled: KnownPeer | None) -> None:
        connection, link = self._connection(tls), None

        def failed(error: BaseException) -> None:
            if isinstance(error, ProtocolError) and link is not None:
                self._blame(link, error)
            elif not isinstance(error, (OSError, ProtocolError)):
                self.fail(error)
            tls.close(reason_for(error))

        tasks = Tasks(failed)
        try:
            async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                link = await self._greet(connection, remote, dialled)
            if link is not None:
                self.connections[link] = connection
                log.debug("link made", extra={"peer": str(remote)})
                tasks.start(self._serve(connection, link, failed))
                tasks.start(connection.watch())
                reason = await asyncio.shield(tls.closed)
                level = logging.WARNING if reason.cause is Cause.MISBEHAVED else logging.DEBUG
                log.log(level, "link closed", extra={"peer": str(remote), "reason": reason.text})
        except (OSError, ProtocolError) as error:
            if dialled:
                self.dialler.unreachable = f"{remote} ({reason_for(error).text})"
                self._dial_failed(dialled)
        finally:
            tls.close(SHUTTING_DOWN)
            connection.stop()
            if link is not None:
                del self.connections[link]
                self._closed(link, tls.closed.result())
            await tasks.stop()
        self._link_ended()

    async def _greet(self, connection: C, remote: Address, dialled: KnownPeer | None) -> L | None:
        """The dialler speaks first."""
        if dialled:
            connection.send(self._greeting(None, ""))
        theirs = await connection.read_message()
        verdict = self._admit(theirs, remote, dialled)
        refusal = verdict if isinstance(verdict, str) else ""
        if not dialled:
            connection.send(self._greeting(theirs, refusal))
            if refusal:
                await connection.tls.writable()
        elif refusal == Refusal.SELF:
            self.dialler.ours.add(remote)
        elif refusal not in ("", Refusal.DUPLICATE):
            self.dialler.unreachable = f"{remote} (refused: {printable(refusal)})"
        return None if isinstance(verdict, str) else verdict

    @abstractmethod
    def fail(self, error: BaseException) -> None:
        """Something has gone wrong that is no single link's fault."""

    @abstractmethod
    def _start(self) -> None:
        """Start the tasks that find and dial peers."""

    @abstractmethod
    def _link_ended(self) -> None:
        """A link has ended, or was refused. It may be time to dial another."""

    @abstractmethod
    def _dial_failed(self, peer: KnownPeer) -> None: ...

    @abstractmethod
    def _connection(self, tls: TlsSocket) -> C: ...

    @abstractmethod
    def _greeting(self, answering: Message | None, refusal: str) -> Message: ...

    @abstractmethod
    def _admit(self, greeting: Message, remote: Address, dialled: KnownPeer | None) -> L | str:
        """A link, or either side's refusal. Raises ProtocolError for what is no greeting."""

    @abstractmethod
    async def _serve(self, connection: C, link: L, failed: OnError) -> None: ...

    def _blame(self, link: L, error: ProtocolError) -> None:
        """The other end has broken the protocol, and its link is about to be closed."""

    @abstractmethod
    def _closed(self, link: L, reason: Reason) -> None: ...

    @abstractmethod
    async def _say_goodbye(self) -> None:
        """The links are still open, for a moment."""
