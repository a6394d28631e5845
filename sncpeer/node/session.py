"""One swarm on one host: the owner of its links, its peer and its tasks.

A session starts with no more than the id. Links are made at once, one of them brings the manifest,
and they all wait until `begin` has given the session a place to keep the content.
"""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from random import Random

from sncpeer import limits
from sncpeer.errors import DiskError, IntegrityError, ProtocolError
from sncpeer.net import tls
from sncpeer.net.channel import Channel, describe
from sncpeer.node import finding
from sncpeer.node.connection import Connection
from sncpeer.node.dialler import Dialler, addresses_of
from sncpeer.node.driver import NodeDriver
from sncpeer.node.host import Host, Tenant
from sncpeer.node.manifest_download import ManifestDownload
from sncpeer.node.presence import Presence
from sncpeer.node.swarm_connection import SwarmConnection
from sncpeer.node.tasks import Tasks
from sncpeer.node.traffic import Traffic
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import PEER_ID_BYTES
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.messages import Hello, Trouble
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.download import Download
from sncpeer.storage.source import Source
from sncpeer.storage.stream import Stream
from sncpeer.swarm.holding.holdings import Content
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours import contacts
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.peer import TICK_SECONDS, Peer
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
_ASLEEP_SECONDS = 30.0  # between looks at a holder that has no link and nobody to dial
_FAREWELL_SECONDS = 1.0
_STEADY_PERIOD = 1.0  # seconds between looks, while packets flow and the links stay the same
_TIMER_GRAIN = 0.002  # seconds by which the loop's timers may be early
_REDIAL_SECONDS = TICK_SECONDS / 2  # between looks for somebody to dial, while there is no link


class Session:
    def __init__(
        self, host: Host, swarm_id: SwarmId, presence: Presence | None, visitor: bool
    ) -> None:
        """A `visitor` has come for the manifest alone, and is nobody's contact."""
        self.host = host
        self._presence = presence
        self._reachable_at = ((), 0) if visitor else (host.addresses, host.guessable_port)
        self.swarm_id = swarm_id
        self.driver = NodeDriver(host.workers, host.clock, self.fail)
        self.traffic = Traffic(manifest_at=self.driver.now())
        self.random = Random()
        peer_id = secrets.token_bytes(PEER_ID_BYTES)
        self.membership = Membership(
            peer_id,
            self.random,
            self.driver.drop,
            zone=host.options.zone,
            informed=host.options.schedule != "paper",
            mute=not host.options.feedback,
        )
        self.manifest: Manifest | None = None
        self.peer: Peer | None = None
        self.tasks = Tasks(self.fail)
        credentials = tls.credentials(swarm_id.secret)
        self.dialler = Dialler(credentials, host.channels)
        self.tenant = Tenant(credentials, self.tasks, 2 * limits.MAX_HOLDER_LINKS, self._converse)
        self._failure: BaseException | None = None
        self._download = ManifestDownload(swarm_id, host.workers, self._manifest_grew)
        self._links_changed_at = self.driver.now()
        self._begun = asyncio.Event()
        self._ticking = asyncio.Event()

    def begin(self, store: Source | Download | Stream) -> Peer:
        manifest = self.manifest = store.manifest
        layout = manifest.layout
        self.driver.store = store
        held, skipped = b"\1" * layout.blocks, b""
        if not isinstance(store, Source):
            held, skipped = bytes(store.held), store.choice.skipped
        self.peer = Peer(
            Content(layout, manifest.matches, layout.packet_bytes),
            held,
            self.membership,
            self.host.memory.cache,
            self.driver,
            self.random,
            schedule=self.host.options.schedule,
            skipped=skipped,
            streams=isinstance(store, Stream),
        )
        self._begun.set()
        self._dial_more()
        return self.peer

    async def until(
        self, done: Callable[[], object], look: Callable[[], None], every: float
    ) -> None:
        """Wait for a condition, calling `look` now and then. Raises whatever ends the session."""
        look_at, asleep = 0.0, False
        while True:
            if failure := self._failure or self.host.failure:
                raise failure
            if done():
                return
            if (now := self.driver.now()) >= look_at - _TIMER_GRAIN:
                look_at = now + self.host.clock.until_next(self._period(every))
                look()
                asleep = self.host.shared and self._is_idle()
            self.driver.news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(_ASLEEP_SECONDS if asleep else look_at - now):
                    await self.driver.news.wait()
            asleep = False

    def _period(self, usual: float) -> float:
        """On a slow link, waking up to look costs more than the packets do."""
        now, peer = self.driver.now(), self.peer
        is_flowing = peer and not peer.complete and now - peer.gained_at < _STEADY_PERIOD
        is_steady = is_flowing and now - self._links_changed_at > limits.STALL_SECONDS
        return max(usual, _STEADY_PERIOD) if is_steady else usual

    def _is_idle(self) -> bool:
        return self.membership.sated and not (self.membership.links or self.driver.disk_busy)

    def _is_lonely(self) -> bool:
        return self.membership.needy or not self.membership.links

    def start(self) -> None:
        book = self.membership.book
        for addresses in finding.given(self.host, self.swarm_id):
            book.learn(addresses, contacts.Source.GIVEN)

        def found(address: Address) -> None:
            book.learn((address,), contacts.Source.DISCOVERY)
            if self._presence:
                self._presence.meet((address,), contacts.Source.DISCOVERY)
            self._ticking.set()

        for search in finding.searches(
            self.host, self.swarm_id, found, lambda: self.membership.holder, self._is_lonely
        ):
            self.tasks.start(search)
        self.tasks.start(self._tick())

    async def say_why(self) -> None:
        """Tell the neighbours if it is our content or our disk that ends the session."""
        if isinstance(self._failure, (DiskError, IntegrityError)) and self.membership.holder:
            cause = "changed" if isinstance(self._failure, IntegrityError) else "failed"
            connections = list(self.driver.connections.values())
            for connection in connections:
                connection.send(Trouble(cause=cause))
            # To close at once could reset a link, and lose what it has not yet delivered.
            if closings := [connection.channel.closed for connection in connections]:
                await asyncio.wait(closings, timeout=_FAREWELL_SECONDS)

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self.driver.news.set()

    async def _tick(self) -> None:
        while True:
            if self.peer:
                self.peer.tick()
                self.driver.check_room()
            self._dial_more()
            period = self._period(TICK_SECONDS) if self.membership.links else _REDIAL_SECONDS
            await self.host.clock.next(period)
            if self._is_idle() and not self.membership.dialling:
                self._ticking.clear()
                rest = self.membership.next_dial_at() - self.driver.now()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(rest, _ASLEEP_SECONDS)):
                        await self._ticking.wait()

    def _dial_more(self) -> None:
        membership, presence = self.membership, self._presence
        # A channel's peers meet in its fleet, and from there find each other in each version.
        if presence and presence.id != self.swarm_id and self._is_lonely() and not membership.sated:
            for addresses in presence.contacts():
                membership.book.learn(addresses, contacts.Source.GOSSIP)
        for entry in self.membership.dials(self.driver.now()):
            self.tasks.start(self._dial(entry))

    async def _dial(self, entry: contacts.Entry) -> None:
        self._ticking.set()
        if reached := await self.dialler.dial(entry):
            await self._converse(*reached, entry)
        else:
            self.membership.dial_failed(entry, self.driver.now())

    async def _converse(
        self, channel: Channel, remote: Address, dialled: contacts.Entry | None = None
    ) -> None:
        self._ticking.set()
        connection, link = SwarmConnection(channel, self.host, self.driver, self.traffic), None

        def broke(error: BaseException) -> None:
            if isinstance(error, ProtocolError) and link:
                self.membership.ban(link, str(error), self.driver.now())
            elif not isinstance(error, (OSError, ProtocolError)):
                self.fail(error)
            channel.close(describe(error))

        tasks = Tasks(broke)
        try:
            link = await self._greet(connection, remote, dialled)
            if link:
                self.driver.connections[link] = connection
                self._ticking.set()
                self.driver.news.set()
                log.debug("link made", extra={"peer": str(remote)})
                tasks.start(connection.watch())
                tasks.start(self._serve(connection, link, broke))
                reason = await asyncio.shield(channel.closed)
                level = logging.WARNING if reason.startswith("banned") else logging.DEBUG
                log.log(level, "link closed", extra={"peer": str(remote), "reason": reason})
        finally:
            channel.close("shutting down")
            connection.stop()
            if link:
                del self.driver.connections[link]
                self._links_changed_at = self.driver.now()
                self.membership.remove(link, self.driver.now())
                if channel.closed.result() == describe(TimeoutError()):
                    self.membership.lost(link)
                if self.peer:
                    self.peer.disconnect(link)
            await tasks.stop()
        if self.peer and not self.membership.sated:
            self._dial_more()

    async def _greet(
        self, connection: Connection, remote: Address, dialled: contacts.Entry | None
    ) -> Link | None:
        membership, now = self.membership, self.driver.now
        try:
            async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                if dialled:
                    connection.send(membership.hello(*self._reachable_at, now()))
                hello = await connection.read_message()
            if not isinstance(hello, Hello):
                raise ProtocolError("it did not say hello")
        except (OSError, ProtocolError) as error:
            if dialled:
                self.dialler.unreachable = f"{remote} ({describe(error)})"
                membership.dial_failed(dialled, now())
            return None
        addresses = addresses_of(hello.addresses, hello.port, remote)
        if self._presence and hello.peer_id != membership.peer_id and not hello.mute:
            self._presence.meet(addresses)
        verdict = membership.admit(hello, addresses, dialled, now())
        refusal = verdict if isinstance(verdict, str) else ""
        if not dialled:
            connection.send(membership.hello(*self._reachable_at, now(), hello, refusal))
            if refusal:
                with suppress(OSError):
                    async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                        await connection.channel.writable()
        elif hello.peer_id == membership.peer_id:
            self.dialler.ours.add(remote)
        elif refusal not in ("", "duplicate"):
            self.dialler.unreachable = f"{remote} (refused: {printable(refusal)})"
        return None if isinstance(verdict, str) else verdict

    async def _serve(
        self, connection: SwarmConnection, link: Link, failed: Callable[[BaseException], None]
    ) -> None:
        if not self.manifest:
            manifest = await self._download.run(connection, link.peer_id, link.informed)
            self.manifest = self.manifest or manifest
            self.driver.news.set()
        await self._begun.wait()
        assert self.peer and self.manifest
        if not connection.channel.closed.done():
            self.peer.connect(link)
            self._links_changed_at = self.driver.now()
            self._dial_more()
            connection.start(self.peer, link, self.manifest.encoded, failed)

    def _manifest_grew(self) -> None:
        self.traffic.manifest_at = self.driver.now()


@asynccontextmanager
async def join(
    host: Host, swarm_id: SwarmId, presence: Presence | None, visitor: bool = False
) -> AsyncIterator[Session]:
    session = Session(host, swarm_id, presence, visitor)
    host.let_in(session.tenant)
    try:
        session.start()
        yield session
    finally:
        host.turn_out(session.tenant)
        try:
            try:
                await session.say_why()
            finally:
                await session.tasks.stop()
            await session.driver.stop()
        finally:
            if session.peer:
                session.peer.close()
