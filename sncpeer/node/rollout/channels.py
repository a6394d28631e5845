"""Learning a channel's current version from its fleet, and remembering it across restarts."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from sncpeer import limits
from sncpeer.errors import DiskError, NetworkError
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.progress import NO_SEEDER_ADVICE, REPORT_SECONDS, OnProgress, Progress
from sncpeer.protocol.address import Address
from sncpeer.protocol.channel import Announcement
from sncpeer.protocol.swarm_id import ChannelId
from sncpeer.storage.state.versions import Versions
from sncpeer.swarm.neighbours.contacts import FoundBy

log = logging.getLogger("sncpeer")
_SAVE_SECONDS = (0.25, 60.0)  # between lists of contacts, doubling from the first to the second


@asynccontextmanager
async def remembered(fleet: FleetSession, channel: ChannelId) -> AsyncIterator[Versions]:
    """Tell the fleet what we knew, and keep the contacts that we make."""
    versions = await in_thread(partial(Versions, channel))
    if latest := await in_thread(versions.latest):
        fleet.member.announce(latest)
    for addresses in await in_thread(versions.contacts):
        fleet.meet(addresses, FoundBy.DISCOVERY)
    fleet.wake()
    try:
        async with running(_keep_contacts(fleet, versions)):
            yield versions
    finally:
        await _save(fleet.contacts(), versions)


async def _keep_contacts(fleet: FleetSession, versions: Versions) -> None:
    kept: set[tuple[Address, ...]] = set()
    pause, longest = _SAVE_SECONDS
    while await fleet.until(lambda: not kept.issuperset(fleet.contacts())):
        kept.clear()
        kept.update(contacts := fleet.contacts())
        await _save(contacts, versions)
        await asyncio.sleep(pause)
        pause = min(2 * pause, longest)


async def _save(contacts: list[tuple[Address, ...]], versions: Versions) -> None:
    try:
        await in_thread(partial(versions.keep_contacts, contacts))
    except DiskError as error:
        log.warning("cannot remember this channel's peers", extra={"reason": str(error)})


async def current(
    fleet: FleetSession, timeout: float | None, report: OnProgress, trust_memory: bool = False
) -> Announcement:
    """`trust_memory`: if nobody answers, the version that we remember will do."""
    member, now = fleet.member, fleet.host.clock.now
    began = now()

    def is_known() -> bool:
        is_late = now() - began > limits.STALL_SECONDS
        # The publisher's word is worth a moment's wait, as another peer may be behind.
        is_heard = member.greeted and (is_late or not member.tree.awaits_origin)
        is_alone = trust_memory and (is_late or not member.tree.has_hope)
        return member.announcement is not None and (is_heard or is_alone)

    await wait_for_fleet(fleet, is_known, timeout, report)
    assert member.announcement is not None
    return member.announcement


async def wait_for_fleet(
    fleet: FleetSession, done: Callable[[], object], timeout: float | None, report: OnProgress
) -> None:
    now = fleet.host.clock.now
    began = now()
    while not await fleet.until(done, REPORT_SECONDS):
        why = fleet.dialler.why_alone
        if timeout is not None and now() - began > timeout:
            raise NetworkError(f"no progress for {timeout:g} s: {why}; {NO_SEEDER_ADVICE}")
        report(Progress(phase="connecting", stall=why * (now() - began > limits.STALL_SECONDS)))
