"""Seeding and fetching from Python. Use these through the `sncpeer` package."""

import asyncio
import logging
import math
import os
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from sncpeer import gf
from sncpeer.errors import UsageError
from sncpeer.fleet.channel_state import Publication
from sncpeer.node.links.host import Host, open_host
from sncpeer.node.options import Options
from sncpeer.node.rollout import inspection, promotion
from sncpeer.node.rollout import seed as seeder
from sncpeer.node.rollout.channels import join_fleet
from sncpeer.node.rollout.delivery import Delivery, FetchRequest
from sncpeer.node.rollout.fleet_session import FleetSession, Role
from sncpeer.node.rollout.fleet_view import Fleet, Goal, fleet_of
from sncpeer.node.rollout.follower import Follower
from sncpeer.node.rollout.from_url import find_swarm
from sncpeer.node.rollout.hooks import Hook
from sncpeer.node.rollout.inspection import ANSWER_SECONDS, Info
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.rollout.promotion import VersionInfo
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT, check_timeout
from sncpeer.node.transfer.progress import Progress, Result
from sncpeer.node.transfer.pull import PullOptions
from sncpeer.node.transfer.source_access import SourceAccess, expects_company
from sncpeer.protocol.swarm_id import ChannelId, SwarmId
from sncpeer.remote.url import is_url, parse_url
from sncpeer.storage.state.aliases import Resolved, resolve
from sncpeer.storage.state.home import given_key
from sncpeer.storage.stream import BinaryWriter
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
_FIRST_CONTACT_SECONDS = 4.0  # followers dial their publisher's address more often than this
T = TypeVar("T")
PathLike = str | os.PathLike[str]


class Seeding:
    """Content that is being served. Only `seed` makes these."""

    id: str
    """The swarm's or channel's id. Whoever has it can fetch the content: treat it as a password."""

    skipped: tuple[tuple[str, str], ...]
    """What a folder holds that is not sent, as (path, reason), both safe to print."""

    warnings: tuple[str, ...]
    """What will not arrive as it is here, or may not be meant, in lines that are safe to print."""

    _serving: asyncio.Task[None]
    _fleet_session: FleetSession
    _swarm_id: SwarmId

    def fleet(self) -> Fleet:
        """The fetchers that have been heard of, as they stand now."""
        return fleet_of(self._fleet_session.member)

    async def wait(self, until: int | None = None, *, healthy: bool = False) -> None:
        """Wait until so many peers have finished, or else until cancelled.

        With `healthy`, a peer counts only once its hook has succeeded. Raises if serving fails, as
        it does when the content changes, or if too many hooks have failed.
        """
        goal, session = Goal(until, healthy), self._fleet_session

        async def until_met() -> None:
            if not until:
                await asyncio.Future()
            while not seeder.is_reached(session, self._swarm_id, goal):
                await inspection.next_look(session, goal)

        async with running(until_met()) as met:
            await asyncio.wait([self._serving, met], return_when=asyncio.FIRST_COMPLETED)
        if self._serving.done():
            self._serving.result()


@asynccontextmanager
async def seed(
    path: PathLike,
    *,
    code: str | None = None,
    archive: bool = False,
    exclude: Sequence[str] = (),
    channel: str | None = None,
    label: str | None = None,
    hold: bool = False,
    base: PathLike | None = None,
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> AsyncIterator[Seeding]:
    """Hash a file or folder, and serve it for as long as the `async with` block runs.

    A URL is listed instead, and is served while it is being read.
    `base` is an earlier version. Fetchers that have it are sent only the difference.
    """
    report, globs = on_progress or _ignore, _several(exclude, "exclude")
    request = seeder.SeedRequest(
        code=code,
        archive=archive,
        exclude=globs,
        channel=channel,
        label=label,
        hold=hold,
        base=None if base is None else str(_path(base).absolute()),
    )
    what = parse_url(str(path)) if is_url(path) else _path(path)
    gf.kernel()  # raises for a wrong SNCPEER_KERNEL
    async with open_host(options or Options()) as host, AsyncExitStack() as stack:
        offer = await seeder.hash_content(host, what, request, report)
        publication = await in_thread(partial(seeder.publish, offer, request))
        seeding = Seeding()
        seeding._swarm_id = offer.swarm_id
        seeding.id = offer.id.encode()
        seeding.skipped = tuple((printable(name), reason) for name, reason in offer.source.skipped)
        seeding.warnings = tuple(offer.source.warnings)
        joining = join_fleet(host, offer.id, Role.SEEDER, publication=publication)
        session = seeding._fleet_session = await stack.enter_async_context(joining)
        if publication and not publication.base.versions and given_key():
            await stack.enter_async_context(running(_remark_later(session, offer, publication)))
        elif publication:
            seeding.warnings += tuple(await in_thread(partial(seeder.remarks, offer, publication)))
        seeding._serving = await stack.enter_async_context(seeder.serving(session, offer, report))
        yield seeding


async def _remark_later(
    session: FleetSession, offer: seeder.HashedContent, publication: Publication
) -> None:
    """A CI job has the key and no state, so only the followers can say what came before."""
    said: set[str] = set()
    for patience in (_FIRST_CONTACT_SECONDS, None):
        try:
            await session.until(lambda: session.member.greeted, patience)
        finally:
            for line in set(await in_thread(partial(seeder.remarks, offer, publication))) - said:
                log.warning(line)
                said.add(line)


async def fetch(
    swarm_id: str,
    output: PathLike | BinaryWriter | None = None,
    *,
    as_path: PathLike | None = None,
    force: bool = False,
    reuse: Sequence[PathLike] = (),
    only: Sequence[str] = (),
    hook: Hook | None = None,
    follow: bool = False,
    keep: int | None = None,
    sha256: str | None = None,
    hf_cache: bool = False,
    linger: float | None = None,
    timeout: float | None = DEFAULT_TIMEOUT,
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_complete: Callable[[Result], None] | None = None,
) -> Result:
    """Fetch the content to `output`, or into it if it is a folder, or into the current one.

    `swarm_id` may be a URL, whose reading is shared with the machines that fetch it too.
    `output` may also be a binary file object, which then gets one file's bytes in order. `as_path`
    is instead exactly the result's path.

    `on_complete` is called as soon as the result is in place. The peer then serves others for
    `linger` seconds (`math.inf` is until cancelled); by default briefly, while they need it. With
    `follow` it stays until cancelled, and delivers each of a channel's versions.
    `timeout` bounds the seconds without progress; None waits for ever. A fetch that is cancelled
    or fails keeps what it has verified, and the same call goes on from there.
    """
    url = parse_url(swarm_id) if is_url(swarm_id) else None
    parsed, contact, _ = (None, (), "") if url else await in_thread(partial(resolve, swarm_id))
    if output is not None and as_path is not None:
        raise UsageError("-o and --as both say where the result goes; give one of them")
    where, writer = (output, None) if isinstance(output, str | os.PathLike) else (as_path, output)
    destination = OutputOptions(
        None if where is None else _path(where),
        exact=as_path is not None,
        force=force,
        reuse=tuple(_path(each).absolute() for each in _several(reuse, "reuse")),
        only=_several(only, "only"),
    )
    options, report, access = options or Options(), on_progress or _ignore, None
    await in_thread(destination.check)
    if url:
        access = SourceAccess(
            url, destination.path or Path(), timeout or math.inf, destination.only
        )
        # The swarm is of just those files. A stream still has to be told to take the only one.
        destination = replace(destination, only=("*",) * bool(writer and destination.only))
        options = options if expects_company(options) else replace(options, mdns=False)
    request = FetchRequest(
        id=parsed,
        destination=destination,
        writer=writer,
        linger=linger,
        timeout=timeout,
        hook=hook,
        follow=follow,
        keep=keep,
        pulling=PullOptions(
            access, "" if sha256 is None else sha256.strip().lower() or "?", hf_cache
        ),
    )
    gf.kernel()
    place = secrets.token_hex() if writer else await in_thread(destination.place)

    async def completed(result: Result, _: object) -> None:
        if on_complete:
            on_complete(result)

    async with AsyncExitStack() as stack:
        opening = open_host(options, origin=parsed.addresses if parsed else ())
        host, manifest = await stack.enter_async_context(opening), None
        if access:
            stack.callback(access.close)
            parsed, manifest = await find_swarm(host, access, timeout, report)
        assert parsed is not None
        joining = join_fleet(host, parsed, Role.FETCHER, contact)
        own_status = OwnStatus(fleet := await stack.enter_async_context(joining), place)
        with own_status.told():
            kind = Follower if isinstance(parsed, ChannelId) else Delivery
            delivery = kind(replace(request, id=parsed), fleet, own_status, report, completed)
            return await delivery.run(manifest)


async def info(
    swarm_id: str, *, timeout: float | None = ANSWER_SECONDS, options: Options | None = None
) -> Info:
    """The content's names and sizes. No data is fetched."""
    async with _visit(swarm_id, timeout, options, may_be_unknown=False) as (host, target):
        return await inspection.get_info(host, target, timeout, _ignore)


async def peers(
    swarm_id: str,
    *,
    until: int | None = None,
    healthy: bool = False,
    forget: Sequence[str] = (),
    timeout: float | None = None,
    options: Options | None = None,
    on_update: Callable[[Fleet], None] | None = None,
) -> Fleet:
    """How the fetchers stand: now, or once `until` of them have finished. No data is fetched.

    `timeout` bounds the whole wait. Without one it ends if nobody answers, or if nothing changes
    for five minutes. `forget` names machines that will not be back.
    """
    goal, names = Goal(until, healthy), _several(forget, "forget")
    async with _visit(swarm_id, timeout, options) as (host, target):
        return await inspection.watch_fleet(
            host, target, goal, names, timeout, on_update or _ignore
        )


async def versions(
    channel: str, *, timeout: float = ANSWER_SECONDS, options: Options | None = None
) -> tuple[VersionInfo, ...]:
    """A channel's history, the latest first."""
    async with _visit(channel, timeout, options) as (host, target):
        return await promotion.list_versions(host, target, timeout)


async def promote(
    channel: str,
    *,
    to: Sequence[str] = (),
    timeout: float = ANSWER_SECONDS,
    options: Options | None = None,
) -> VersionInfo:
    """Have the held version put in place, on the machines of these names or else on all."""
    names = _several(to, "to")
    async with _visit(channel, timeout, options) as (host, target):
        return await promotion.promote(host, target, names, timeout)


async def rollback(
    channel: str,
    version: int | str | None = None,
    *,
    timeout: float = ANSWER_SECONDS,
    options: Options | None = None,
) -> VersionInfo:
    """Go back to the previous version, or to the one of that number or label."""
    word = None if version is None else str(version)
    async with _visit(channel, timeout, options) as (host, target):
        return await promotion.roll_back(host, target, word, timeout)


@asynccontextmanager
async def _visit(
    text: str, timeout: float | None, options: Options | None, may_be_unknown: bool = True
) -> AsyncIterator[tuple[Host, Resolved]]:
    target = await in_thread(partial(resolve, text, may_be_unknown))
    check_timeout(timeout)
    async with open_host(options or Options(), origin=target.id.addresses) as host:
        yield host, target


def _several(values: Sequence[T], name: str) -> tuple[T, ...]:
    if isinstance(values, str | os.PathLike):
        raise UsageError(f"{name} is one value; give a list")
    return tuple(values)


def _path(path: PathLike) -> Path:
    text = os.fspath(path)
    if not text or "\0" in text:
        raise UsageError(f"'{printable(text)}' is not a path; give a file or a folder")
    return Path(text)


def _ignore(_: object) -> None:
    pass
