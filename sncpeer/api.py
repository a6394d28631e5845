"""Seeding and fetching from Python. Use these through the `sncpeer` package."""

import asyncio
import math
import os
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar

from sncpeer import gf
from sncpeer.errors import UsageError
from sncpeer.node.links.host import open_host
from sncpeer.node.options import Options
from sncpeer.node.rollout import inspection
from sncpeer.node.rollout.delivery import Delivery, FetchRequest
from sncpeer.node.rollout.fleet_session import FleetSession, Role, join_fleet
from sncpeer.node.rollout.inspection import Fleet, Info
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.rollout.seed import hash_content, publish, serving
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT, check_timeout
from sncpeer.node.transfer.progress import Progress, Result
from sncpeer.protocol.swarm_id import SwarmId, parse_id
from sncpeer.storage.stream import BinaryWriter
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.text import printable

T = TypeVar("T")
PathLike = str | os.PathLike[str]


class Seeding:
    """Content that is being served. Only `seed` makes these."""

    id: str
    """The swarm's or channel's id. Whoever has it can fetch the content: treat it as a password."""

    skipped: tuple[tuple[str, str], ...]
    """What a folder holds that is not sent, as (path, reason), both safe to print."""

    warnings: tuple[str, ...]
    """What will not arrive as it is here, in lines that are safe to print."""

    _serving: asyncio.Task[None]
    _fleet_session: FleetSession
    _swarm_id: SwarmId

    def fleet(self) -> Fleet:
        """The fetchers that have been heard of, as they stand now."""
        return inspection.fleet_of(self._fleet_session.member)

    async def wait(self, until: int | None = None) -> None:
        """Wait until so many peers have finished, or else until cancelled.

        Raises if serving fails, as it does when the content changes.
        """
        _check_count(until)
        member = self._fleet_session.member

        def is_enough() -> bool:
            is_ours = self._fleet_session.is_on(self._swarm_id)
            return is_ours and member.named_finished >= (until or math.inf)

        async with running(self._fleet_session.until(is_enough)) as enough:
            await asyncio.wait([self._serving, enough], return_when=asyncio.FIRST_COMPLETED)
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
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> AsyncIterator[Seeding]:
    """Hash a file or folder, and serve it for as long as the `async with` block runs."""
    report, globs = on_progress or _ignore, _several(exclude, "exclude")
    gf.kernel()  # raises for a wrong SNCPEER_KERNEL
    async with open_host(options or Options()) as host:
        offer = await hash_content(
            host, _path(path), report, code=code, archive=archive, exclude=globs, channel=channel
        )
        await publish(offer)
        seeding = Seeding()
        seeding._swarm_id = offer.swarm_id
        seeding.id = offer.id.encode()
        seeding.skipped = tuple((printable(name), reason) for name, reason in offer.source.skipped)
        seeding.warnings = tuple(offer.source.warnings)
        async with (
            join_fleet(host, offer.id, Role.SEEDER) as seeding._fleet_session,
            serving(seeding._fleet_session, offer, report) as seeding._serving,
        ):
            yield seeding


async def fetch(
    swarm_id: str,
    output: PathLike | BinaryWriter | None = None,
    *,
    as_path: PathLike | None = None,
    force: bool = False,
    reuse: Sequence[PathLike] = (),
    only: Sequence[str] = (),
    hook: str | None = None,
    follow: bool = False,
    linger: float | None = None,
    timeout: float | None = DEFAULT_TIMEOUT,
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_complete: Callable[[Result], None] | None = None,
) -> Result:
    """Fetch the content to `output`, or into it if it is a folder, or into the current one.

    `output` may also be a binary file object, which then gets one file's bytes in order. `as_path`
    is instead exactly the result's path.

    `on_complete` is called as soon as the result is in place. The peer then serves others for
    `linger` seconds (`math.inf` is until cancelled); by default briefly, while they need it. With
    `follow` it stays until cancelled, and delivers each of a channel's versions.
    `timeout` bounds the seconds without progress; None waits for ever. A fetch that is cancelled
    or fails keeps what it has verified, and the same call goes on from there.
    """
    parsed = parse_id(swarm_id)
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
    request = FetchRequest(
        id=parsed,
        destination=destination,
        writer=writer,
        linger=linger,
        timeout=timeout,
        hook=hook,
        follow=follow,
    )
    gf.kernel()
    await in_thread(destination.check)
    place = secrets.token_hex() if writer else await in_thread(destination.place)

    async def completed(result: Result, _: object) -> None:
        if on_complete:
            on_complete(result)

    async with (
        open_host(options or Options(), origin=parsed.addresses) as host,
        join_fleet(host, parsed, Role.FETCHER) as fleet_session,
    ):
        own_status = OwnStatus(fleet_session, place)
        with own_status.told():
            return await Delivery(
                request, fleet_session, own_status, on_progress or _ignore, completed
            ).run()


async def info(
    swarm_id: str,
    *,
    timeout: float | None = inspection.ANSWER_SECONDS,
    options: Options | None = None,
) -> Info:
    """The content's names and sizes. No data is fetched."""
    parsed = parse_id(swarm_id)
    check_timeout(timeout)
    async with open_host(options or Options(), origin=parsed.addresses) as host:
        return await inspection.get_info(host, parsed, timeout, _ignore)


async def peers(
    swarm_id: str,
    *,
    until: int | None = None,
    timeout: float | None = None,
    options: Options | None = None,
    on_update: Callable[[Fleet], None] | None = None,
) -> Fleet:
    """How the fetchers stand: now, or once `until` of them have finished. No data is fetched.

    `timeout` bounds the whole wait. Without one it ends if nobody answers, or if nothing changes
    for five minutes.
    """
    parsed = parse_id(swarm_id)
    _check_count(until)
    check_timeout(timeout)
    async with open_host(options or Options(), origin=parsed.addresses) as host:
        return await inspection.watch_fleet(host, parsed, until, timeout, on_update or _ignore)


def _check_count(until: int | None) -> None:
    if until is not None and until < 1:
        raise UsageError(f"until is {until}; give 1 or more peers")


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
