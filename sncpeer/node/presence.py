"""This process in the fleet of one swarm or channel: a `Member`, with real links and time."""

import asyncio
import logging
import math
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from enum import Enum, auto
from random import Random

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.fleet.member import KEEPALIVE_SECONDS, SILENCE_SECONDS, Member
from sncpeer.fleet.tree import Tie, Tree
from sncpeer.net import tls
from sncpeer.net.channel import Channel, describe
from sncpeer.node import finding
from sncpeer.node.connection import Connection
from sncpeer.node.dialler import Dialler, addresses_of
from sncpeer.node.host import Host, Tenant
from sncpeer.node.tasks import Tasks
from sncpeer.protocol.address import Address
from sncpeer.protocol.fields import PEER_ID_BYTES, Message
from sncpeer.protocol.fleet_messages import Greeting
from sncpeer.protocol.keys import fleet_secret
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId
from sncpeer.swarm.neighbours.contacts import Entry, Source

log = logging.getLogger("sncpeer")
_FAREWELL_SECONDS = 3.0  # at most, to hand our last status over


class Role(Enum):
    SEEDER = auto()
    FETCHER = auto()
    VISITOR = auto()  # asks for the current version, and is nobody's contact
    WATCHER = auto()  # a visitor that also asks for everybody's status


class Presence:
    def __init__(self, host: Host, any_id: AnyId, role: Role) -> None:
        self.host = host
        self.id = any_id
        tree = Tree(secrets.token_bytes(PEER_ID_BYTES), Random(), anchor=role is Role.SEEDER)
        tree.closed = role in (Role.VISITOR, Role.WATCHER)
        self.member = Member(
            tree,
            self._send,
            self._drop,
            watches=role in (Role.SEEDER, Role.WATCHER),
            public_key=any_id.public_key if isinstance(any_id, ChannelId) else None,
        )
        self.tasks = Tasks(lambda error: log.error("the fleet's view failed", exc_info=error))
        credentials = tls.credentials(fleet_secret(any_id.secret))
        self.dialler = Dialler(credentials, host.channels)
        self.tenant = Tenant(credentials, self.tasks, limits.MAX_NEEDY_CHILDREN, self._converse)
        self._now = host.clock.now
        self._connections: dict[Tie, Connection] = {}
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
        latest = self.member.announcement
        return latest is None or latest.swarm_id.digest == swarm_id.digest

    def meet(self, addresses: tuple[Address, ...], source: Source = Source.GOSSIP) -> None:
        """A peer that was found some other way."""
        if addresses and addresses != self.host.addresses:
            self.member.tree.book.learn(addresses, source)
            self.wake()

    def contacts(self) -> list[tuple[Address, ...]]:
        """Peers that are worth remembering, the likeliest to answer first."""
        tree = self.member.tree
        linked = {tie.peer_id for tie in tree.ties()}
        entries = [entry for entry in tree.book.entries.values() if entry.peer_id != tree.peer_id]
        entries.sort(key=lambda entry: (entry.peer_id not in linked, entry.failures))
        return [entry.addresses for entry in entries[: limits.MAX_CONTACTS_SENT]]

    def _start(self) -> None:
        host, tree = self.host, self.member.tree
        for addresses in finding.given(host, self.id):
            tree.book.learn(addresses, Source.GIVEN)
        # Beside a swarm of the same id, we hear of whom that one finds.
        if isinstance(self.id, ChannelId) or tree.closed:
            for search in finding.searches(
                host,
                self.id,
                lambda address: self.meet((address,), Source.DISCOVERY),
                lambda: tree.anchor,
                lambda: not tree.ties(),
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

    async def _dial(self, entry: Entry) -> None:
        if reached := await self.dialler.dial(entry):
            await self._converse(*reached, entry)
        else:
            self.member.tree.dial_failed(entry, self._now())
            self.wake()

    async def _converse(
        self, channel: Channel, remote: Address, dialled: Entry | None = None
    ) -> None:
        connection, tie = Connection(channel, self.host.clock), None

        def broke(error: BaseException) -> None:
            if isinstance(error, ProtocolError):
                log.warning("link closed", extra={"peer": str(remote), "reason": str(error)})
            elif not isinstance(error, OSError):
                log.error("the fleet's view failed", exc_info=error)
            channel.close(describe(error))

        tasks = Tasks(broke)
        try:
            if tie := await self._greet(connection, remote, dialled):
                self._connections[tie] = connection
                self.wake()
                tasks.start(connection.watch(KEEPALIVE_SECONDS, SILENCE_SECONDS))
                tasks.start(self._listen(connection, tie))
                await asyncio.shield(channel.closed)
        except (OSError, ProtocolError) as error:
            broke(error)
            if dialled:
                self.dialler.unreachable = f"{remote} ({describe(error)})"
                self.member.tree.dial_failed(dialled, self._now())
        finally:
            channel.close("shutting down")
            if tie:
                del self._connections[tie]
                self.member.lost(tie, self._now())
            self.wake()
            await tasks.stop()

    async def _greet(
        self, connection: Connection, remote: Address, dialled: Entry | None
    ) -> Tie | None:
        member, host = self.member, self.host
        ours = ((), 0) if member.tree.closed else (host.addresses, host.guessable_port)
        async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
            if dialled:
                connection.send(member.greeting(*ours))
            greeting = await connection.read_message()
            if not isinstance(greeting, Greeting):
                raise ProtocolError("it did not greet us")
            if dialled:
                if greeting.peer_id == member.tree.peer_id:
                    self.dialler.ours.add(remote)
                return member.answered(greeting, dialled, self._now())
            addresses = addresses_of(greeting.addresses, greeting.port, remote)
            verdict = member.greeted_by(greeting, addresses, self._now())
            connection.send(member.greeting(*ours, verdict if isinstance(verdict, str) else ""))
            if isinstance(verdict, Tie):
                return verdict
            await connection.channel.writable()
        return None

    async def _listen(self, connection: Connection, tie: Tie) -> None:
        while True:
            message = await connection.read_message()
            self.member.receive(tie, message, self._now())
            self.wake()

    def _send(self, tie: Tie, message: Message) -> None:
        if connection := self._connections.get(tie):
            connection.send(message)

    def _drop(self, tie: Tie) -> None:
        if connection := self._connections.get(tie):
            connection.channel.close("no longer needed")

    async def _leave(self) -> None:
        self.member.leave()
        self.member.tick(self._now())
        self.wake()
        await self.until(lambda: self.member.may_leave, _FAREWELL_SECONDS)


@asynccontextmanager
async def attend(host: Host, any_id: AnyId, role: Role) -> AsyncIterator[Presence]:
    presence = Presence(host, any_id, role)
    # A fetcher without feedback has nothing to say, and listens only for a channel's versions.
    if role is Role.FETCHER and not (host.options.feedback or isinstance(any_id, ChannelId)):
        yield presence
        return
    host.let_in(presence.tenant)
    try:
        presence._start()
        yield presence
    finally:
        host.turn_out(presence.tenant)
        try:
            await presence._leave()
        finally:
            await presence.tasks.stop()
