"""Seeding: hash the content, make its id or announce it in a channel, and serve it."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.options import check_name
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.tasks import blocking, in_thread, running
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, Progress, snapshot
from sncpeer.node.transfer.session import Session
from sncpeer.protocol.channel import Publisher
from sncpeer.protocol.keys import swarm_secret
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId
from sncpeer.storage.source import Source, scan
from sncpeer.storage.state.home import user_key
from sncpeer.storage.state.versions import Versions
from sncpeer.text import format_version, printable


class Superseded(UsageError):
    """The channel has a later version than the one that is being served."""


@dataclass(frozen=True)
class HashedContent:
    source: Source
    swarm_id: SwarmId
    id: AnyId  # that fetchers are given: the swarm's, or its channel's
    publisher: Publisher | None = None  # if it has yet to be announced


async def hash_content(
    host: Host,
    path: Path,
    report: OnProgress,
    *,
    code: str | None = None,
    archive: bool = False,
    exclude: Sequence[str] = (),
    channel: str | None = None,
) -> HashedContent:
    def hashing(done: int, total: int) -> None:
        report(Progress(phase="hashing", name=printable(path.name), done=done, total=total))

    if channel is not None:
        check_name(channel, "a channel", may_be_empty=False)
    key = await in_thread(user_key)
    parsed = await asyncio.to_thread(parse_code, DEFAULT_CODE if code is None else code)
    job = partial(scan, path, parsed, archive=archive, exclude=exclude)
    source = await blocking(job, hashing, REPORT_SECONDS)
    digest, size = source.manifest.digest, len(source.manifest.encoded)
    hints = host.addresses, tuple(host.options.trackers)
    if channel is None:
        swarm_id = SwarmId(digest, size, swarm_secret(key, digest), *hints)
        return HashedContent(source, swarm_id, swarm_id)
    publisher = Publisher(key, channel)
    swarm_id = SwarmId(digest, size, publisher.swarm_secret(digest), *hints)
    return HashedContent(source, swarm_id, publisher.channel_id(*hints), publisher)


async def publish(offer: HashedContent) -> None:
    """In a channel, make the content the current version."""
    if offer.publisher and isinstance(offer.id, ChannelId):
        await in_thread(partial(_publish, offer.publisher, offer.id, offer.swarm_id))


def _publish(publisher: Publisher, channel_id: ChannelId, swarm_id: SwarmId) -> None:
    """Always anew: a version that we remember may have been superseded without our knowing."""
    versions = Versions(channel_id)
    latest = versions.latest()
    number = max(time.time_ns() // 1_000_000, latest.number + 1 if latest else 0)
    versions.keep(publisher.announce(number, swarm_id))


@asynccontextmanager
async def serving(
    fleet: FleetSession, offer: HashedContent, report: OnProgress
) -> AsyncIterator[asyncio.Task[None]]:
    """The task ends only if serving fails."""
    async with AsyncExitStack() as stack:
        versions = None
        if isinstance(offer.id, ChannelId):
            versions = await stack.enter_async_context(channels.remembered(fleet, offer.id))
        session = await stack.enter_async_context(Session(fleet.host, offer.swarm_id, fleet))
        session.begin(offer.source)
        if versions:
            await stack.enter_async_context(
                running(_stop_when_superseded(session, fleet, versions))
            )
        yield await stack.enter_async_context(running(_serve(session, fleet, report)))


async def _serve(session: Session, fleet: FleetSession, report: OnProgress) -> None:
    member = fleet.member

    def look() -> None:
        progress = snapshot(session, "serving")
        report(replace(progress, version=member.version, finished_peers=member.finished))

    await session.until(lambda: False, look, REPORT_SECONDS)


async def _stop_when_superseded(session: Session, fleet: FleetSession, versions: Versions) -> None:
    member = fleet.member
    await fleet.until(lambda: not fleet.is_on(session.swarm_id))
    assert member.announcement is not None
    try:
        await in_thread(partial(versions.keep, member.announcement))
    finally:
        when = format_version(member.version)
        session.fail(
            Superseded(
                f"this channel has a later version, of {when}; "
                "seed again if this content should replace that one"
            )
        )
