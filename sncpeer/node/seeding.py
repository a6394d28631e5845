"""Seeding: hash the content, make its id, and serve it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.node.host import Host
from sncpeer.node.progress import REPORT_SECONDS, OnProgress, Progress, snapshot
from sncpeer.node.session import Session, join
from sncpeer.node.tasks import blocking, in_thread
from sncpeer.protocol.keys import swarm_secret
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.home import user_key
from sncpeer.storage.source import Source, scan
from sncpeer.text import printable


async def hash_content(
    host: Host, path: Path, code: str | None, report: OnProgress
) -> tuple[Source, SwarmId]:
    def hashing(done: int, total: int) -> None:
        report(Progress(phase="hashing", name=printable(path.name), done=done, total=total))

    key = await in_thread(user_key)
    parsed = await asyncio.to_thread(parse_code, DEFAULT_CODE if code is None else code)
    source = await blocking(partial(scan, path, parsed), hashing, REPORT_SECONDS)
    digest, size = source.manifest.digest, len(source.manifest.encoded)
    trackers = tuple(host.options.trackers)
    return source, SwarmId(digest, size, swarm_secret(key, digest), host.addresses, trackers)


@asynccontextmanager
async def offer(host: Host, source: Source, swarm_id: SwarmId) -> AsyncIterator[Session]:
    async with join(host, swarm_id) as session:
        session.begin(source)
        yield session


async def serve(session: Session, report: OnProgress) -> None:
    """Report until cancelled, or until serving fails."""
    await session.until(lambda: False, lambda: report(snapshot(session, "serving")), REPORT_SECONDS)
