"""Runs a `fleet.Member` on real links and a real clock, for one swarm or channel."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from random import Random

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.member import KEEPALIVE_SECONDS, SILENCE_SECONDS, Member
from sncpeer.fleet.tree import FleetTree, TreeLink
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.node.links import peer_search
from sncpeer.node.links.connection import Connection
from sncpeer.node.links.dialler import addresses_of
from sncpeer.node.links.host import Host
from sncpeer.node.links.owner import LinkOwner, OnError
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import PEER_ID_BYTES, Message
from sncpeer.protocol.fleet_messages import Greeting
from sncpeer.protocol.keys import fleet_secret
from sncpeer.protocol.messages import KeepAlive
from sncpeer.protocol.reasons import Reason, Refusal
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId
from sncpeer.swarm.neighbours.contacts import FoundBy, KnownPeer

log = logging.getLogger("sncpeer")
_RESTING_SECONDS = 15.0, 75.0  # between looks for a keep-alive to send; of silence
_GOODBYE_SECONDS = 3.0  # at most, to hand our last status over


class Role(Enum):
    SEEDER = auto()
    FETCHER = auto()
    VISITOR = auto()  # asks for the current version, and is nobody's contact
    WATCHER = auto()  # a visitor that also asks for everybody's status


class FleetSession(LinkOwner[TreeLink, Connection]):
    def __init__(self, host: Host, any_id: AnyId, role: Role) -> None:
        is_visitor = role in (Role.VISITOR, Role.WATCHER)
        super().__init__(host, fleet_secret(any_id.secret), limits.MAX_NEEDY_CHILDREN, is_visitor)
        self.id = any_id
        tree = FleetTree(secrets.token_bytes(PEER_ID_BYTES), Random(), anchor=role is Role.SEEDER)
        tree.closed = is_visitor
        self.member = Member(
            tree,
            self._send,
            self._drop,
            watches=role in (Role.SEEDER, Role.WATCHER),
            public_key=any_id.public_key if isinstance(any_id, ChannelId) else None,
            uptime=time.monotonic,
        )
        self._now = host.clock.now
        self._work = asyncio.Event()
        self._turn = asyncio.Event()  # set, and replaced, whenever anything may have changed

    def wake(self) -> None:
        """Call after telling the member anything."""
        self._work.set()

    async def until(self, done: Callable[[], object], seconds: float | None = None) -> bool:
        """Wait for a condition on the member, for so long at most."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not done():
                    await self._turn.wait()
        return bool(done())

    def is_on(self, swarm_id: SwarmId) -> bool:
        """False if a channel has moved on to other content, whose finishes must not count."""
        newest = self.member.history.newest
        return newest is None or newest.digest == swarm_id.digest

    def greet_all(self) -> None:
        """A greeting carries our history, and so reaches parts of the fleet that are cut off."""
        tree = self.member.tree
        linked = {tree.peer_id, *(link.peer_id for link in tree.links())}
        for entry in map(tree.book.entries.__getitem__, self.contacts()):
            if entry.peer_id not in linked and entry not in tree.dialling:
                tree.dialling.add(entry)
                self.tasks.start(self._dial(entry))

    def meet(self, addresses: tuple[Address, ...], source: FoundBy = FoundBy.GOSSIP) -> None:
        """A peer that was found some other way."""
        if addresses and addresses != self.host.addresses:
            self.member.tree.book.learn(addresses, source)
            self.wake()

    def contacts(self) -> list[tuple[Address, ...]]:
        """Peers that are worth remembering, the likeliest to answer first."""
        tree = self.member.tree
        linked = {link.peer_id for link in tree.links()}
        entries = [entry for entry in tree.book.entries.values() if entry.peer_id != tree.peer_id]
        entries.sort(key=lambda entry: (entry.peer_id not in linked, entry.failures))
        return [entry.addresses for entry in entries[: limits.MAX_CONTACTS_SENT]]

    def linked(self) -> dict[tuple[Address, ...], float]:
        return {link.addresses: link.opened_at for link in self.member.tree.links()}

    def _start(self) -> None:
        host, tree = self.host, self.member.tree
        for addresses in peer_search.given(host, self.id):
            tree.book.learn(addresses, FoundBy.GIVEN)
        # Beside a swarm of the same id, we hear of whom that one finds.
        if isinstance(self.id, ChannelId) or tree.closed:
            for search in peer_search.searches(
                host,
                self.id,
                lambda address: self.meet((address,), FoundBy.DISCOVERY),
                lambda: tree.anchor,
                lambda: not tree.links(),
            ):
                self.tasks.start(search)
        self.tasks.start(self._run())

    async def _run(self) -> None:
        member = self.member
        while True:
            self._work.clear()
            due = member.tick(now := self._now())
            for entry in member.tree.dials(now):
                self.tasks.start(self._dial(entry))
            turn, self._turn = self._turn, asyncio.Event()
            turn.set()
            rest = max(min(due, member.tree.next_dial_at()) - now, 0.01)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if rest == math.inf else rest):
                    await self._work.wait()

    def fail(self, error: BaseException) -> None:
        log.error("cannot keep track of the other peers' progress", exc_info=error)

    def _dial_failed(self, peer: KnownPeer) -> None:
        self.member.tree.dial_failed(peer, self._now())
        self.wake()

    def _connection(self, tls: TlsSocket) -> Connection:
        return Connection(tls, self.host.clock, KEEPALIVE_SECONDS, SILENCE_SECONDS)

    def _greeting(self, answering: Message | None, refusal: str) -> Greeting:
        return self.member.greeting(*self._reachable_at, refusal)

    def _admit(self, theirs: Message, remote: Address, dialled: KnownPeer | None) -> TreeLink | str:
        if not isinstance(theirs, Greeting):
            raise ProtocolError("it did not greet us")
        self.wake()
        if dialled:
            link = self.member.answered(theirs, dialled, self._now())
            return link or theirs.refusal or Refusal.NO_BETTER
        addresses = addresses_of(theirs.addresses, theirs.port, remote)
        return self.member.greeted_by(theirs, addresses, self._now())

    def _closed(self, link: TreeLink, reason: Reason) -> None:
        self.member.lost(link, self._now())

    def _link_ended(self) -> None:
        self.wake()

    async def _serve(self, connection: Connection, link: TreeLink, failed: OnError) -> None:
        """The link of a peer that has finished a swarm can *rest*, as nobody waits for it."""
        tree, is_swarm, has_asked = self.member.tree, isinstance(self.id, SwarmId), False
        while True:
            message = await connection.read_message()
            if not isinstance(message, KeepAlive):
                self.member.receive(link, message, self._now())
                self.wake()
                continue
            may_ask = link is tree.parent and not (tree.eager or tree.children)
            if is_swarm and (message.rest or may_ask) and not has_asked:
                connection.send(KeepAlive(rest=True))
                has_asked = True
            if is_swarm and message.rest:
                connection.keepalive, connection.silence = _RESTING_SECONDS

    def _send(self, link: TreeLink, message: Message) -> None:
        if connection := self.connections.get(link):
            connection.send(message)

    def _drop(self, link: TreeLink) -> None:
        if connection := self.connections.get(link):
            connection.tls.close(Reason("no longer needed"))

    async def _say_goodbye(self) -> None:
        self.member.leave()
        self.member.tick(self._now())
        self.wake()
        await self.until(lambda: self.member.may_leave, _GOODBYE_SECONDS)
        self.host.collect_soon()
