"""Seeding and fetching from Python. Use these through the `sncpeer` package."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from sncpeer import gf
from sncpeer.errors import UsageError
from sncpeer.node.fetching import DEFAULT_TIMEOUT, Fetch
from sncpeer.node.host import open_host
from sncpeer.node.options import Options
from sncpeer.node.progress import Progress, Result
from sncpeer.node.seeding import hash_content, offer, serve
from sncpeer.node.turns import fetch_in_turn
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.text import printable

__all__ = ["Options", "Progress", "Result", "Seeding", "fetch", "seed"]


class Seeding:
    """Content that is being served. Only `seed` makes these."""

    id: str
    """The swarm id. Whoever has it can fetch the content, so treat it as a password."""

    skipped: tuple[tuple[str, str], ...]
    """What a folder holds that is not sent, as (path, reason), both safe to print."""

    _serving: asyncio.Task[None]

    async def wait(self) -> None:
        """Wait until cancelled. Raises if serving fails, as it does when the content changes."""
        await asyncio.shield(self._serving)


@asynccontextmanager
async def seed(
    path: str | os.PathLike[str],
    *,
    code: str | None = None,
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> AsyncIterator[Seeding]:
    """Hash a file or folder, and serve it for as long as the `async with` block runs."""
    report = on_progress or _ignore
    gf.kernel()  # raises for a wrong SNCPEER_KERNEL
    async with open_host(options or Options()) as host:
        source, swarm_id = await hash_content(host, _path(path), code, report)
        seeding = Seeding()
        seeding.id = swarm_id.encode()
        seeding.skipped = tuple((printable(name), reason) for name, reason in source.skipped)
        async with offer(host, source, swarm_id) as session:
            serving = seeding._serving = asyncio.create_task(serve(session, report))
            try:
                yield seeding
            finally:
                serving.cancel()
                await asyncio.wait([serving])
                # A failure must come out even if nobody waited. It outranks its own consequences.
                if not serving.cancelled():
                    serving.result()


async def fetch(
    swarm_id: str,
    output: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    linger: float | None = None,
    timeout: float | None = DEFAULT_TIMEOUT,
    options: Options | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    on_complete: Callable[[Result], None] | None = None,
) -> Result:
    """Fetch a swarm's content to `output`, or into it if it is a folder, or into the current one.

    `on_complete` is called as soon as the result has its name. The peer then serves others for
    `linger` seconds (`math.inf` is until cancelled); by default briefly, while they need it.
    `timeout` bounds the seconds without progress; None waits for ever. A fetch that is cancelled
    or fails keeps what it has verified, and the same call goes on from there.
    """
    parsed = SwarmId.parse(swarm_id)
    if linger is not None and not linger >= 0:
        raise UsageError(f"linger is {linger}; give 0 or more seconds")
    if timeout is not None and not timeout > 0:
        raise UsageError(f"the timeout is {timeout}; give more than 0 seconds")
    gf.kernel()
    where = None if output is None else _path(output)

    async def completed(result: Result) -> None:
        if on_complete:
            on_complete(result)

    job = Fetch(parsed, where, force, linger, timeout, on_progress or _ignore, completed)
    async with open_host(options or Options(), origin=parsed.addresses) as host:
        return await fetch_in_turn(job, host)


def _path(path: str | os.PathLike[str]) -> Path:
    text = os.fspath(path)
    if not text or "\0" in text:
        raise UsageError(f"'{printable(text)}' is not a path; give a file or a folder")
    return Path(text)


def _ignore(_: object) -> None:
    pass
