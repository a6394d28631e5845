"""Seeding: hash the content, make its id or publish it in a channel, and serve it."""

import asyncio
import logging
import math
import os
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from blake3 import blake3

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import SncpeerError, UsageError
from sncpeer.fleet.channel_state import Publication
from sncpeer.node.links.host import Host
from sncpeer.node.options import check_name
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.rollout.fleet_view import Goal, fleet_of
from sncpeer.node.rollout.from_url import pin_reporting
from sncpeer.node.tasks import blocking, in_thread, running
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT, Fetch
from sncpeer.node.transfer.progress import (
    REPORT_SECONDS,
    OnProgress,
    Progress,
    Result,
    named,
    named_held,
    snapshot,
)
from sncpeer.node.transfer.pull import PullOptions
from sncpeer.node.transfer.session import Session
from sncpeer.node.transfer.source_access import SourceAccess
from sncpeer.protocol.channel import History, Version
from sncpeer.protocol.keys import swarm_secret
from sncpeer.protocol.names import Tree
from sncpeer.protocol.packing import NEVER
from sncpeer.protocol.publisher import Publisher
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId
from sncpeer.remote.url import Url
from sncpeer.storage.reuse.base import Base, check_base
from sncpeer.storage.source import Source, scan
from sncpeer.storage.state.home import home, user_key
from sncpeer.storage.state.versions import Versions, published_names
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.text import format_bytes, format_version, listed, printable

log = logging.getLogger("sncpeer")


class Superseded(UsageError):
    """The channel has a later version than the one that is being served."""

    def __init__(self, history: History) -> None:
        facts = named(history, history.newest)
        later = format_version(facts["version"], facts["label"], facts["published"])
        super().__init__(
            f"this channel has a later version, {later.removeprefix('version ')}; "
            "seed again if this content should replace that one"
        )


@dataclass(frozen=True, kw_only=True)
class SeedRequest:
    """It checks that its parts go together."""

    code: str | None = None
    archive: bool = False
    exclude: Sequence[str] = ()
    channel: str | None = None
    label: str | None = None
    hold: bool = False
    base: str | None = None  # an absolute path

    def __post_init__(self) -> None:
        if self.channel is not None:
            check_name(self.channel, "a channel", may_be_empty=False)
        elif self.hold or self.label is not None:
            flag = "--hold" if self.hold else "--label"
            raise UsageError(f"{flag} is for a channel's version; add --channel NAME")
        check_name(self.label or "", "a version")


@dataclass(frozen=True)
class HashedContent:
    source: Source
    swarm_id: SwarmId
    id: AnyId  # that fetchers are given: the swarm's, or its channel's
    publisher: Publisher | None = None  # if it has yet to be published
    access: SourceAccess | None = None  # if it is read from a URL, to the source's path


async def hash_content(
    host: Host, what: Path | Url, request: SeedRequest, report: OnProgress
) -> HashedContent:
    """Content at a URL is only listed."""
    key, access = await in_thread(user_key), None
    if isinstance(what, Path):
        source = await _scan(host, what, request, report)
    else:
        if request.archive or request.base is not None:
            flag = "--archive" if request.archive else "--base"
            raise UsageError(f"{flag} is for a path, and this is a URL; leave it out")
        access = await in_thread(partial(access_to_seed, what, request.exclude, request.code))
        try:
            source = Source(access.scratch, await pin_reporting(access, report))
        except BaseException:
            access.close()
            raise
    digest, size = source.manifest.digest, len(source.manifest.encoded)
    hints = host.addresses, tuple(host.options.trackers)
    if request.channel is None:
        swarm_id = SwarmId(digest, size, swarm_secret(key, digest), *hints)
        return HashedContent(source, swarm_id, swarm_id, None, access)
    publisher = Publisher(key, request.channel)
    swarm_id = SwarmId(digest, size, publisher.swarm_secret(digest), *hints)
    channel = publisher.channel_id(*hints)
    if not (source.base or access) and host.options.compress != NEVER:
        earlier = await in_thread(partial(_earlier_version, channel, source))
        source.base = Base(source.manifest, earlier, request.exclude) if earlier else None
    return HashedContent(source, swarm_id, channel, publisher, access)


async def _scan(host: Host, path: Path, request: SeedRequest, report: OnProgress) -> Source:
    def hashing(done: int, total: int) -> None:
        report(Progress(phase="hashing", name=printable(path.name), done=done, total=total))

    options, base = host.options, None if request.base is None else Path(request.base)
    if base:
        if options.compress == NEVER or options.schedule == "paper" or not options.feedback:
            raise UsageError(
                "a difference is sent compressed, to peers that say what they have; leave out "
                "--base, or else --compress never, --no-feedback and --schedule paper"
            )
        await in_thread(partial(check_base, base, path))
    code = await asyncio.to_thread(
        parse_code, DEFAULT_CODE if request.code is None else request.code
    )
    job = partial(scan, path, code, archive=request.archive, exclude=request.exclude)
    source = await blocking(job, hashing, REPORT_SECONDS)
    source.base = Base(source.manifest, base, request.exclude) if base else None
    return source


def access_to_seed(url: Url, exclude: Sequence[str], code: str | None) -> SourceAccess:
    """A seeder keeps what it reads in the state folder, one version of each URL. It blocks."""
    name = blake3("\0".join([url.name, *exclude, code or ""]).encode()).hexdigest(16)
    path = home() / "copies" / f"v1-{name}"
    return SourceAccess(url, path, DEFAULT_TIMEOUT, exclude=exclude, code=code, reads_all=True)


def _earlier_version(channel: ChannelId, source: Source) -> Path | None:
    """Where the version that followers have in place was published from, unless that is here."""
    if versions := Versions.existing(channel):
        history = versions.latest()
        for version in filter(None, (history.live, *history.versions)):
            if version.digest != source.manifest.digest:
                path = versions.source(version.digest)
                with suppress(OSError):
                    return path if path and not os.path.samefile(path, source.path) else None
                break
    return None


def publish(offer: HashedContent, request: SeedRequest) -> Publication | None:
    """Always anew: a version that we remember may have been superseded unnoticed. It blocks."""
    if not (offer.publisher and isinstance(offer.id, ChannelId)):
        return None
    versions, tree, now = Versions(offer.id), offer.source.manifest.tree, time.time_ns() // 10**6
    label, files = request.label or "", len(_files(tree))
    version = Version(now, offer.swarm_id.encode(), now, label, files, tree.total_bytes)
    publication = Publication(
        offer.publisher, versions.latest(), version, request.hold, time.monotonic()
    )
    versions.keep(publication.history)
    versions.keep_source(offer.source.manifest, offer.source.path)
    return publication


def remarks(offer: HashedContent, publication: Publication) -> list[str]:
    """What a publisher may not have meant. It blocks."""
    assert isinstance(offer.id, ChannelId)
    name, tree, live = publication.publisher.name, offer.source.manifest.tree, publication.base.live
    if not publication.base.versions:
        others = [each for each in published_names() if each != name]
        advice = f"if you meant one of {listed(others)}" if others else "if it should not be"
        return [f"the channel '{name}' is new; {advice}, check its name and the key"]
    if live and (manifest := Versions(offer.id).manifest(live.swarm_id)):
        before = _files(manifest.tree) if manifest.is_folder else {}
        removed = sorted(before.keys() - _files(tree).keys())
        size, names = sum(map(before.__getitem__, removed)), list(map(printable, removed[:10]))
        what = f"{len(removed):,} of {len(before):,} files ({format_bytes(size)})"
        return [f"this version removes {what}: {listed(names, len(removed))}"] * bool(removed)
    fewer = live.files - len(_files(tree)) if live else 0
    if not live or fewer <= 0:
        return []
    return [f"this version removes at least {fewer:,} of {live.files:,} files"]


def _files(tree: Tree) -> dict[bytes, int]:
    return {tree.path(e): tree.size(e) for e in range(len(tree)) if not tree.is_folder(e)}


@asynccontextmanager
async def serving(
    fleet: FleetSession, offer: HashedContent, report: OnProgress, minds_history: bool = True
) -> AsyncIterator[asyncio.Task[None]]:
    """The task ends only if serving fails."""
    async with AsyncExitStack() as stack:
        if offer.access:
            work = _read_and_serve(fleet, offer, report)
        else:
            session = await stack.enter_async_context(Session(fleet.host, offer.swarm_id, fleet))
            session.zero_bytes = offer.source.zero_bytes
            session.begin(offer.source)
            work = _serve(session, fleet, report)
        task = await stack.enter_async_context(running(work))
        if minds_history and isinstance(offer.id, ChannelId):
            task = await stack.enter_async_context(running(_while_current(task, fleet, offer)))
        yield task


async def _while_current(
    task: asyncio.Task[None], fleet: FleetSession, offer: HashedContent
) -> None:
    async with running(until_superseded(fleet, offer.swarm_id)) as later:
        await asyncio.wait([task, later], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
        task.cancel()
        raise later.result()


async def _read_and_serve(fleet: FleetSession, offer: HashedContent, report: OnProgress) -> None:
    async def completed(result: Result, _: object) -> None:
        log.info("kept a copy, to serve from", extra={"path": printable(result.path)})

    await Fetch(
        offer.swarm_id,
        OutputOptions(offer.source.path, exact=True, force=True),
        None,
        linger=math.inf,
        timeout=None,
        report=lambda progress: report(with_history(progress, fleet)),
        completed=completed,
        fleet=fleet,
        manifest=offer.source.manifest,
        pulling=PullOptions(offer.access),
    ).run(fleet.host)


def is_reached(fleet: FleetSession, swarm_id: SwarmId, goal: Goal) -> bool:
    """Only finishes of our own content count. Raises if they are not to be had."""
    if fleet.is_on(swarm_id):
        return goal.is_met(fleet_of(fleet.member), fleet.host.clock.now())
    if not fleet.member.history.wants(swarm_id.digest):
        raise Superseded(fleet.member.history)
    return False


def with_history(progress: Progress, fleet: FleetSession) -> Progress:
    history, finished = fleet.member.history, fleet.member.finished
    facts = named(history, history.live) | named_held(history.held)
    return replace(progress, finished_peers=finished, **facts)


async def _serve(session: Session, fleet: FleetSession, report: OnProgress) -> None:
    def look() -> None:
        report(with_history(snapshot(session, "serving"), fleet))

    await session.until(lambda: False, look, REPORT_SECONDS)


async def until_superseded(fleet: FleetSession, ours: SwarmId) -> Superseded:
    """Until another publisher takes over. Meanwhile, serve the live version if that is not ours."""
    assert isinstance(fleet.id, ChannelId)
    member, versions = fleet.member, await in_thread(partial(Versions, fleet.id))
    while True:
        history, live = member.history, member.history.live
        latest = history.versions[0] if history.versions else None
        is_rolled_back = latest and (latest.restores or latest.digest == ours.digest)
        if latest and not (history.wants(ours.digest) or is_rolled_back):
            return Superseded(history)
        async with AsyncExitStack() as stack:
            if live and live.digest != ours.digest:
                await stack.enter_async_context(running(serve_copy(fleet, versions, live)))
            await until_changed(fleet, history)


async def until_changed(fleet: FleetSession, history: History) -> None:
    await fleet.until(lambda: fleet.member.history is not history)


def find_copy(versions: Versions, version: Version, path: Path | None = None) -> Source | None:
    """At that path, or where it was published from, if it still seems to be there. It blocks."""
    path, manifest = path or versions.source(version.digest), versions.manifest(version.swarm_id)
    with suppress(SncpeerError):
        if path and manifest:
            (source := Source(path, manifest)).check_all_files()
            return source
    return None


async def serve_copy(
    fleet: FleetSession, versions: Versions, version: Version, path: Path | None = None
) -> None:
    """Serve a version besides our own, for as long as what is on disk proves to be that."""
    if source := await in_thread(partial(find_copy, versions, version, path)):
        try:
            async with Session(fleet.host, version.swarm_id, fleet) as session:
                session.begin(source)
                await session.until(lambda: False, lambda: None, REPORT_SECONDS)
        except SncpeerError as error:
            log.debug("stopped serving an earlier version", extra={"reason": str(error)})
