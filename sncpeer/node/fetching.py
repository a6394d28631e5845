"""Fetching: get the manifest, open the download, receive, name the result, and linger."""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sncpeer.errors import DiskError, IntegrityError, NetworkError
from sncpeer.node import progress
from sncpeer.node.host import Host
from sncpeer.node.progress import REPORT_SECONDS, OnProgress, Result, snapshot
from sncpeer.node.session import Session, join
from sncpeer.node.tasks import blocking, in_thread
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.download import Download

log = logging.getLogger("sncpeer")
DEFAULT_TIMEOUT = 300.0
_COURTESY_SECONDS = 30.0  # the longest that a peer stays unasked, for neighbours that need it


@dataclass(frozen=True)
class Fetch:
    swarm_id: SwarmId
    output: Path | None
    force: bool
    linger: float | None
    timeout: float | None
    report: OnProgress
    completed: Callable[[Result], Awaitable[None]]
    manifest: Manifest | None = None  # if it is known already
    learnt: Callable[[Manifest], Awaitable[None]] | None = None  # hears of it if it was not

    async def run(self, host: Host) -> Result:
        async with AsyncExitStack() as files, join(host, self.swarm_id) as session:
            started = time.monotonic()
            session.manifest = self.manifest
            await self._wait(session, lambda: "connecting", lambda: session.manifest)
            download = await self._open(session)
            files.push_async_callback(in_thread, download.close)
            if download.finished:
                session.begin(download)
            else:
                await self._receive(session, download)
            result = Result(
                path=download.path,
                bytes=download.manifest.layout.size,
                seconds=time.monotonic() - started,
                received_bytes=session.traffic.received,
                overhead=progress.overhead(session),
            )
            await self.completed(result)
            await self._linger(session)
            return result

    async def _open(self, session: Session) -> Download:
        assert session.manifest is not None
        if self.learnt and not self.manifest:
            await self.learnt(session.manifest)
        return await blocking(
            partial(Download.open, session.manifest, self.output, self.force),
            lambda done, total: self.report(snapshot(session, "checking", done, total)),
            REPORT_SECONDS,
            Download.close,
        )

    async def _receive(self, session: Session, download: Download) -> None:
        layout = download.manifest.layout
        memory, now = session.host.memory, session.driver.now
        most = min(layout.segments, session.host.window + 1)
        with memory.share(layout.segment_bytes, most, now()) as share:
            peer = session.begin(download)

            def phase() -> str:
                held = peer.resize(share.slots)
                # What a hung disk holds cannot be had back, and must not hold the others up.
                hung, stalled = session.driver.disk_hangs, progress.is_stalled(session)
                memory.update(
                    share, held * (not hung), now() if hung or stalled else peer.verified_at, now()
                )
                return "fetching" if share.slots else "queued"

            peer.resize(share.slots)
            await self._wait(session, phase, lambda: peer.complete)
        await blocking(
            lambda _: download.finish(),
            lambda *_: self.report(snapshot(session, "syncing")),
            REPORT_SECONDS,
        )

    async def _wait(
        self, session: Session, phase: Callable[[], str], done: Callable[[], object]
    ) -> None:
        def look() -> None:
            self.report(snapshot(session, phase()))
            if self.timeout is not None and progress.idle_seconds(session) > self.timeout:
                cause = f"no progress for {self.timeout:g} s: {progress.why_stalled(session)}"
                if progress.is_polluted(session):
                    raise IntegrityError(f"{cause}; start a seeder that you trust, and try again")
                raise NetworkError(f"{cause}; {progress.advice(session)}")

        await session.until(done, look, REPORT_SECONDS)

    async def _linger(self, session: Session) -> None:
        now, links = session.driver.now, session.membership.links
        leave_at = now() + (_COURTESY_SECONDS if self.linger is None else self.linger)

        def may_leave() -> bool:
            unneeded = self.linger is None and all(link.complete for link in links.values())
            return unneeded or now() >= leave_at

        try:
            await session.until(
                may_leave, lambda: self.report(snapshot(session, "serving")), REPORT_SECONDS
            )
        except (DiskError, IntegrityError) as error:
            if self.linger is not None:
                raise
            # The result is the user's now, to change or move. Serving it was only a courtesy.
            log.warning("stopped serving", extra={"reason": str(error)})
