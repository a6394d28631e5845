"""Fetching one swarm: get the manifest, open the download, receive, name the result, and linger."""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from sncpeer import limits
from sncpeer.errors import DiskError, IntegrityError, NetworkError, UsageError
from sncpeer.node import progress
from sncpeer.node.host import Host
from sncpeer.node.presence import Presence
from sncpeer.node.progress import REPORT_SECONDS, OnProgress, Result, snapshot
from sncpeer.node.session import Session, join
from sncpeer.node.tasks import blocking, in_thread
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.destination import Destination
from sncpeer.storage.download import Download
from sncpeer.storage.stream import Sink, Stream

log = logging.getLogger("sncpeer")
DEFAULT_TIMEOUT = 300.0
_COURTESY_SECONDS = 30.0  # the longest that a peer stays unasked, for neighbours that need it

Store = Download | Stream


@dataclass(frozen=True)
class Fetch:
    swarm_id: SwarmId
    destination: Destination
    sink: Sink | None
    linger: float | None
    timeout: float | None
    report: OnProgress
    completed: Callable[[Result, Store], Awaitable[None]]
    presence: Presence
    manifest: Manifest | None = None  # if it is known already
    learnt: Callable[[Manifest], Awaitable[None]] | None = None  # hears of it if it was not
    queued: Callable[[], None] = lambda: None  # hears that another fetch has the output

    async def run(self, host: Host) -> Result:
        async with AsyncExitStack() as files, join(host, self.swarm_id, self.presence) as session:
            started = time.monotonic()
            session.manifest = self.manifest
            await wait(
                session, lambda: "connecting", lambda: session.manifest, self.timeout, self.report
            )
            store = await self._open(session)
            files.push_async_callback(in_thread, store.close)
            if store.finished:
                session.begin(store)
            else:
                await self._receive(session, store)
            result = Result(
                path=store.path,
                bytes=store.choice.tree.total_bytes,
                seconds=time.monotonic() - started,
                received_bytes=session.traffic.received,
                reused_bytes=store.reused_bytes,
                overhead=progress.overhead(session),
                coded=progress.coded(session),
            )
            await self.completed(result, store)
            await self._linger(session)
            return result

    async def _open(self, session: Session) -> Store:
        assert session.manifest is not None
        if self.learnt and not self.manifest:
            await self.learnt(session.manifest)
        if self.sink:
            return await in_thread(
                partial(Stream, session.manifest, self.destination.only, self.sink)
            )
        return await blocking(
            partial(Download.open, session.manifest, self.destination),
            lambda done, total: self.report(snapshot(session, "checking", done, total)),
            REPORT_SECONDS,
            Download.close,
        )

    async def _receive(self, session: Session, store: Store) -> None:
        layout = store.manifest.layout
        memory, now = session.host.memory, session.driver.now
        most = min(layout.segments, limits.WINDOW + 1)
        with memory.share(layout.segment_bytes, most, now()) as share:
            peer = session.begin(store)

            def phase() -> str:
                held = peer.resize(share.slots)
                share.most = min(layout.segments, peer.window.wish)
                # What a hung disk holds cannot be had back, and must not hold the others up.
                hung, stalled = session.driver.disk_hangs, progress.is_stalled(session)
                memory.update(
                    share, held * (not hung), now() if hung or stalled else peer.verified_at, now()
                )
                return "fetching" if share.slots else "queued"

            peer.resize(share.slots)
            await wait(session, phase, lambda: peer.complete, self.timeout, self.report)
        await blocking(
            lambda _: store.finish(),
            lambda *_: self.report(snapshot(session, "syncing")),
            REPORT_SECONDS,
        )

    async def _linger(self, session: Session) -> None:
        now, links, peer = session.driver.now, session.membership.links, session.peer
        leave_at = now() + (_COURTESY_SECONDS if self.linger is None else self.linger)
        assert peer is not None

        def may_leave() -> bool:
            # All that a stream has left to give is what it was dealt.
            needed = peer.owes() if self.sink else not all(e.complete for e in links.values())
            return (self.linger is None and not needed) or now() >= leave_at

        self.report(snapshot(session, "serving"))
        try:
            await session.until(
                may_leave, lambda: self.report(snapshot(session, "serving")), REPORT_SECONDS
            )
        except (DiskError, IntegrityError) as error:
            if self.linger is not None:
                raise
            # The result is the user's now, to change or move. Serving it was only a courtesy.
            log.warning("stopped serving", extra={"reason": str(error)})


def check_timeout(timeout: float | None) -> None:
    if timeout is not None and not timeout > 0:
        raise UsageError(f"the timeout is {timeout}; give more than 0 seconds")


async def wait(
    session: Session,
    phase: Callable[[], str],
    done: Callable[[], object],
    timeout: float | None,
    report: OnProgress,
) -> None:
    """Report until it is done, or there has been no progress for too long."""

    def look() -> None:
        report(snapshot(session, phase()))
        if timeout is not None and progress.is_timed_out(session, timeout):
            cause = f"no progress for {timeout:g} s: {progress.why_stalled(session)}"
            if progress.is_polluted(session):
                raise IntegrityError(f"{cause}; start a seeder that you trust, and try again")
            raise NetworkError(f"{cause}; {progress.advice(session)}")

    await session.until(done, look, REPORT_SECONDS)
