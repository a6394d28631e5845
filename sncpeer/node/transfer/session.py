"""One swarm on one host: the owner of its links, its peer and its tasks.

A session starts with no more than the id. Links are made at once, one of them brings the manifest,
and they all wait until `begin` has given the session a place to keep the content.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from random import Random
from typing import Protocol

from msgspec import structs

from sncpeer import limits
from sncpeer.errors import DiskError, IntegrityError, ProtocolError
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.node.links import peer_search
from sncpeer.node.links.dialler import addresses_of
from sncpeer.node.links.host import Host
from sncpeer.node.links.owner import LinkOwner, OnError
from sncpeer.node.transfer.driver import NodeDriver
from sncpeer.node.transfer.index_exchange import Entries, IndexDownload, IndexServer
from sncpeer.node.transfer.manifest_download import ManifestDownload
from sncpeer.node.transfer.swarm_connection import SwarmConnection, Traffic
from sncpeer.protocol.address import Address
from sncpeer.protocol.compression import Zstd
from sncpeer.protocol.fields import PEER_ID_BYTES, Message
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.messages import Hello, Trouble
from sncpeer.protocol.packing import NEVER
from sncpeer.protocol.reasons import Cause, Reason, Refusal
from sncpeer.protocol.swarm_id import AnyId, SwarmId
from sncpeer.storage.blocks import BlockSink, BlockSource
from sncpeer.swarm.claims.table import TICKET_BITS, ClaimTable
from sncpeer.swarm.holding.holdings import ContentInfo
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.contacts import FoundBy, KnownPeer
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.peer import TICK_SECONDS, Peer

log = logging.getLogger("sncpeer")
_ASLEEP_SECONDS = 30.0  # between looks at a holder that has no link and nobody to dial
_GOODBYE_SECONDS = 1.0
_STEADY_PERIOD = 1.0  # seconds between looks, while packets flow and the links stay the same
_TIMER_GRAIN = 0.002  # seconds by which the loop's timers may be early
_REDIAL_SECONDS = TICK_SECONDS / 2  # between looks for somebody to dial, while there is no link


class ContactExchange(Protocol):
    """The fleet of the swarm or its channel. Each tells the other of the peers that it finds."""

    id: AnyId

    def meet(self, addresses: tuple[Address, ...], found_by: FoundBy = ...) -> None: ...

    def contacts(self) -> list[tuple[Address, ...]]: ...

    def linked(self) -> dict[tuple[Address, ...], float]:
        """The peers that it has links to, and since when."""


def claims_for(host: Host, manifest: Manifest) -> ClaimTable | None:
    if not isinstance(manifest.block_digests, bytearray):
        return None
    return ClaimTable(manifest.block_digests, secrets.randbits(TICKET_BITS), host.name)


class Session(LinkOwner[Link, SwarmConnection]):
    def __init__(
        self, host: Host, swarm_id: SwarmId, fleet: ContactExchange | None, visitor: bool = False
    ) -> None:
        """A `visitor` has come for the manifest alone."""
        super().__init__(host, swarm_id.secret, 2 * limits.MAX_LINKS, visitor)
        self._fleet = fleet
        self.swarm_id = swarm_id
        self._content = swarm_id.digest + swarm_id.manifest_bytes.to_bytes(4)
        self.source_trouble: Callable[[], str] = lambda: ""  # why a URL is not being read
        self.driver = NodeDriver(host.workers, host.clock, self.connections, self.fail)
        self.traffic = Traffic()
        self.manifest_grew_at = self.driver.now()
        self.random = Random()
        self.membership = Membership(
            secrets.token_bytes(PEER_ID_BYTES),
            self.random,
            self.driver.drop,
            zone=host.options.zone,
            informed=host.options.schedule != "paper",
            mute=not host.options.feedback,
        )
        self.manifest: Manifest | None = None
        self.zero_bytes = 0  # see `Hello`
        self.peer: Peer | None = None
        self._failure: BaseException | None = None
        self._download = ManifestDownload(swarm_id, host.workers, self._manifest_grew)
        self._links_changed_at = self.driver.now()
        self.index: Entries = {}
        self._index_download: IndexDownload | None = None
        self._index_server: IndexServer | None = None
        self._opened, self._begun = asyncio.Event(), asyncio.Event()
        self._ticking = asyncio.Event()

    async def __aexit__(self, *_: object) -> None:
        try:
            await super().__aexit__()
            await self.driver.stop()
        finally:
            if self.peer:
                self.peer.close()
            self.host.collect_soon()

    async def fetch_index(
        self, blocks: Sequence[int], patience: float, look: Callable[[int], None], every: float
    ) -> None:
        """Fill `index` as far as the neighbours can. `look` is told how many blocks are there."""
        assert self.manifest is not None
        now, index = self.driver.now, self.index
        changed_at = now()

        def changed() -> None:
            nonlocal changed_at
            changed_at = now()
            self.driver.news.set()

        def is_over() -> bool:
            if not download.lacking or (download.links and not download.working):
                return True
            # With no link, to wait longer would keep us from serving what we have.
            return now() - changed_at > (patience if download.links else limits.STALL_SECONDS)

        download = IndexDownload(self.manifest.layout, blocks, index, changed)
        self._index_download = download
        self._opened.set()
        try:
            await self.until(is_over, lambda: look(len(index)), every, may_sleep=False)
        finally:
            download.is_over = True

    def begin(
        self,
        source: BlockSource,
        sink: BlockSink | None = None,
        claims: ClaimTable | None = None,
        reads_all: bool = False,
    ) -> Peer:
        """Serve the blocks that `source` holds. With a `sink`, fetch the others into that."""
        manifest = self.manifest = source.manifest
        layout = manifest.layout
        self.driver.source, self.driver.sink = source, sink
        if claims := claims or claims_for(self.host, manifest):
            claims.start_from(bytes(source.held), self.driver.now())
        self.peer = Peer(
            ContentInfo(layout, manifest.matches, layout.packet_bytes, Zstd(time.thread_time)),
            bytes(source.held),
            self.membership,
            self.host.memory.cache,
            self.driver,
            self.random,
            schedule=self.host.options.schedule,
            skipped=sink.selection.skipped if sink else b"",
            streams=bool(sink and sink.streams),
            compress=self.host.options.compress,
            old=source.old,
            claims=claims,
            reads_all=reads_all,
        )
        packs = self.host.options.compress != NEVER
        self._index_server = IndexServer(source, self.index, self.driver, packs)
        self._opened.set()
        self._begun.set()
        self._dial_more()
        return self.peer

    async def until(
        self,
        done: Callable[[], object],
        look: Callable[[], None],
        every: float,
        may_sleep: bool = True,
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
                asleep = may_sleep and self.host.shared and self._is_idle()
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

    def _start(self) -> None:
        book = self.membership.book
        for addresses in peer_search.given(self.host, self.swarm_id):
            book.learn(addresses, FoundBy.GIVEN)

        def found(address: Address) -> None:
            book.learn((address,), FoundBy.DISCOVERY)
            if self._fleet:
                self._fleet.meet((address,), FoundBy.DISCOVERY)
            self._ticking.set()

        for search in peer_search.searches(
            self.host, self.swarm_id, found, lambda: self.membership.holder, self._is_lonely
        ):
            self.tasks.start(search)
        self.tasks.start(self._tick())

    async def _say_goodbye(self) -> None:
        """Tell the neighbours if it is our content or our disk that ends the session."""
        if isinstance(self._failure, (DiskError, IntegrityError)) and self.membership.holder:
            cause = "changed" if isinstance(self._failure, IntegrityError) else "failed"
            connections = list(self.connections.values())
            for connection in connections:
                connection.send(Trouble(cause=cause))
            # To close at once could reset a link, and lose what it has not yet delivered.
            if closings := [connection.tls.closed for connection in connections]:
                await asyncio.wait(closings, timeout=_GOODBYE_SECONDS)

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
        membership, fleet = self.membership, self._fleet
        # A channel's peers meet in its fleet, and from there find each other in each version.
        if fleet and fleet.id != self.swarm_id and self._is_lonely() and not membership.sated:
            for addresses in fleet.contacts():
                membership.book.learn(addresses, FoundBy.GOSSIP)
        self._refresh_contacts()
        for entry in self.membership.dials(self.driver.now()):
            self._ticking.set()
            self.tasks.start(self._dial(entry))

    def _refresh_contacts(self) -> None:
        """Complete peers dial each other to show that they are there. A fleet's link does that."""
        now, entries = self.driver.now(), self.membership.book.entries
        linked = self._fleet.linked() if self._fleet and self.membership.sated else {}
        for addresses, since in linked.items():
            if (entry := entries.get(addresses)) and entry.met_at > since and not entry.lost:
                entry.met_at = entry.heard_at = now
                entry.retry_at = now + 2 * _ASLEEP_SECONDS if entry.declined else entry.retry_at

    def _dial_failed(self, peer: KnownPeer) -> None:
        self.membership.dial_failed(peer, self.driver.now())

    def _connection(self, tls: TlsSocket) -> SwarmConnection:
        self._ticking.set()
        return SwarmConnection(tls, self.host, self.driver, self.traffic)

    def _greeting(self, answering: Message | None, refusal: str) -> Hello:
        assert isinstance(answering, Hello | None)
        self._refresh_contacts()
        hello = self.membership.hello(*self._reachable_at, self.driver.now(), answering, refusal)
        has_base = bool(self.peer and self.peer.has_base)
        facts = {"zero_bytes": self.zero_bytes, "has_base": has_base, "content": self._content}
        return structs.replace(hello, **facts)

    def _admit(self, hello: Message, remote: Address, dialled: KnownPeer | None) -> Link | str:
        if not isinstance(hello, Hello):
            raise ProtocolError("it did not say hello")
        addresses = addresses_of(hello.addresses, hello.port, remote)
        if hello.content not in (b"", self._content):
            self._met_other_content(hello.content, addresses or (remote,))
            hello = structs.replace(hello, refusal=Refusal.OTHER_CONTENT)
        self.zero_bytes = max(self.zero_bytes, hello.zero_bytes)
        if self._fleet and hello.peer_id != self.membership.peer_id and not hello.mute:
            self._fleet.meet(addresses)
        link = self.membership.admit(hello, addresses, dialled, self.driver.now())
        if isinstance(link, Link):
            link.has_base = hello.has_base
        return link

    def _met_other_content(self, content: bytes, addresses: tuple[Address, ...]) -> None:
        """Those who fetch one URL share a secret, even if they have found different versions."""

    async def _serve(self, connection: SwarmConnection, link: Link, failed: OnError) -> None:
        self._ticking.set()
        self.driver.news.set()
        if not self.manifest:
            manifest = await self._download.run(connection, link.peer_id, link.informed)
            self.manifest = self.manifest or manifest
            self.driver.news.set()
        await self._opened.wait()
        if self._index_download:
            # Only a peer with the base has the checksums for that.
            is_best = link.has_base or not any(e.has_base for e in self.membership.links.values())
            await self._index_download.run(connection if link.informed and is_best else None)
        await self._begun.wait()
        assert self.peer and self.manifest and self._index_server
        if not connection.tls.closed.done():
            self.peer.connect(link)
            self._links_changed_at = self.driver.now()
            self._dial_more()
            connection.start(
                self.peer, link, self.manifest.encoded, self._index_server.request, failed
            )

    def _blame(self, link: Link, error: ProtocolError) -> None:
        self.membership.ban(link, str(error), self.driver.now())

    def _closed(self, link: Link, reason: Reason) -> None:
        self._links_changed_at = self.driver.now()
        self.membership.remove(link, self.driver.now())
        if reason.cause is Cause.SILENT:
            self.membership.lost(link)
        if self.peer:
            self.peer.disconnect(link)

    def _link_ended(self) -> None:
        if self.peer and not self.membership.sated:
            self._dial_more()

    def _manifest_grew(self) -> None:
        self.manifest_grew_at = self.driver.now()
