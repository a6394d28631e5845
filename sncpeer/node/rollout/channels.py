"""Joining a fleet, learning a channel's history from it, and remembering that across restarts."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from sncpeer import limits
from sncpeer.errors import DiskError, NetworkError
from sncpeer.fleet.channel_state import Publication
from sncpeer.node.links.host import Host
from sncpeer.node.rollout.fleet_session import FleetSession, Role
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.progress import NO_SEEDER_ADVICE, REPORT_SECONDS, OnProgress, Progress
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import History, Version
from sncpeer.protocol.fleet_messages import Status
from sncpeer.protocol.swarm_id import AnyId, ChannelId
from sncpeer.storage.state.versions import Versions
from sncpeer.swarm.neighbours.contacts import FoundBy

log = logging.getLogger("sncpeer")
_SAVE_SECONDS = (0.25, 60.0)  # between lists of contacts, doubling from the first to the second
_MACHINES_PER_SECOND = 1000  # saved at most, as the whole list is written each time


@asynccontextmanager
async def join_fleet(
    host: Host,
    any_id: AnyId,
    role: Role,
    contact: tuple[Address, ...] = (),
    publication: Publication | None = None,
) -> AsyncIterator[FleetSession]:
    """A visitor uses what the state folder has of a channel, but begins nothing there."""
    fleet, versions = FleetSession(host, any_id, role), None
    fleet.meet(contact, FoundBy.GIVEN)
    if isinstance(any_id, ChannelId):
        find = Versions.existing if fleet.member.tree.closed else Versions
        versions = await in_thread(partial(find, any_id))
    elif role is Role.FETCHER and not host.options.feedback:
        yield fleet  # it has nothing to say, and no versions to listen for
        return
    if versions is None:
        async with fleet:
            yield fleet
        return
    memory = _Memory(fleet, versions)
    await memory.load()
    if publication:
        fleet.member.channel.publish(publication)
    try:
        async with (
            fleet,
            running(memory.keep_history()),
            running(memory.keep_machines()),
            running(memory.keep_contacts()),
        ):
            yield fleet
    finally:
        await memory.save()


class _Memory:
    def __init__(self, fleet: FleetSession, versions: Versions) -> None:
        self._fleet, self._member, self._versions = fleet, fleet.member, versions
        self._history, self._changes = History(), 0  # as they were last saved
        self._contacts: set[tuple[Address, ...]] = set()

    async def load(self) -> None:
        def read() -> tuple[History, list[Status], list[tuple[Address, ...]]]:
            return self._versions.latest(), self._versions.machines(), self._versions.contacts()

        self._history, machines, contacts = await in_thread(read)
        self._member.channel.adopt(self._history)
        self._member.remember(machines)
        self._changes = self._member.roster.changes
        for addresses in contacts:
            self._fleet.meet(addresses, FoundBy.DISCOVERY)

    async def save(self) -> None:
        await self._save_history()
        await self._save_machines()
        await self._save_contacts()

    async def keep_history(self) -> None:
        while await self._fleet.until(lambda: self._member.history is not self._history):
            await self._save_history()

    async def keep_machines(self) -> None:
        roster = self._member.roster
        while await self._fleet.until(lambda: roster.changes != self._changes):
            await self._save_machines()
            await asyncio.sleep(_SAVE_SECONDS[0] + len(roster.statuses) / _MACHINES_PER_SECOND)

    async def keep_contacts(self) -> None:
        pause, longest = _SAVE_SECONDS
        while await self._fleet.until(lambda: not self._contacts >= set(self._fleet.contacts())):
            await self._save_contacts()
            await asyncio.sleep(pause)
            pause = min(2 * pause, longest)

    async def _save_history(self) -> None:
        if (history := self._member.history) is not self._history:
            await _save(partial(self._versions.keep, history))
            self._history = history

    async def _save_machines(self) -> None:
        roster = self._member.roster
        if (changes := roster.changes) != self._changes:
            await _save(partial(self._versions.keep_machines, list(roster.statuses.values())))
            self._changes = changes

    async def _save_contacts(self) -> None:
        self._contacts = set(contacts := self._fleet.contacts())
        await _save(partial(self._versions.keep_contacts, contacts))


async def _save(write: Callable[[], None]) -> None:
    try:
        await in_thread(write)
    except DiskError as error:
        log.warning("cannot remember what is known of this channel", extra={"reason": str(error)})


async def current(
    fleet: FleetSession,
    pick: Callable[[History], Version | None],
    timeout: float | None,
    report: OnProgress,
    trust_memory: bool = False,
) -> Version:
    """`trust_memory`: if nobody answers, the history that we remember will do."""
    member, now = fleet.member, fleet.host.clock.now
    began = now()

    def is_known() -> bool:
        is_late = now() - began > limits.STALL_SECONDS
        # The publisher's word is worth a moment's wait, as another peer may be behind.
        is_heard = member.greeted and (is_late or not member.tree.awaits_origin)
        is_alone = trust_memory and (is_late or not member.tree.has_hope)
        return pick(member.history) is not None and (is_heard or is_alone)

    await wait_for_fleet(fleet, is_known, timeout, report)
    version = pick(member.history)
    assert version is not None
    return version


async def wait_for_fleet(
    fleet: FleetSession, done: Callable[[], object], timeout: float | None, report: OnProgress
) -> None:
    now, member = fleet.host.clock.now, fleet.member
    began = now()
    while not await fleet.until(done, REPORT_SECONDS):
        why, advice = fleet.dialler.why_alone, NO_SEEDER_ADVICE
        if isinstance(fleet.id, ChannelId) and (member.tree.anchor or member.tree.closed):
            advice = (
                "check the channel's name or id. If its publisher is not running, give --peer a "
                "follower's address, or --listen the publisher's"
            )
        if member.greeted and member.history.versions and not member.history.live:
            why, advice = "the channel has no live version yet", "publish one, or promote it"
        if timeout is not None and now() - began > timeout:
            raise NetworkError(f"no progress for {timeout:g} s: {why}; {advice}")
        report(Progress(phase="connecting", stall=why * (now() - began > limits.STALL_SECONDS)))
