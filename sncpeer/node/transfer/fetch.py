"""Fetching one swarm: get the manifest, open the download, receive, put it in place, and serve."""

import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, TypeVar

from sncpeer import limits
from sncpeer.errors import DiskError, IntegrityError, NetworkError, UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.tasks import DiskHangs, OnBytes, blocking, in_thread
from sncpeer.node.transfer import progress
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, Progress, Result, snapshot
from sncpeer.node.transfer.pull import Mismatch, Pull, PullOptions
from sncpeer.node.transfer.session import ContactExchange, Session
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.packing import NEVER
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.download import Download
from sncpeer.storage.stream import BinaryWriter, StreamSink
from sncpeer.storage.system import NoSpace
from sncpeer.storage.write.concurrent_fetch import OutputTaken
from sncpeer.storage.write.destination import Keeping, OutputOptions
from sncpeer.swarm.peer import Peer
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
T = TypeVar("T")
DEFAULT_TIMEOUT = 300.0
_LEAST_DISK_SECONDS = 5.0  # a shorter time-out is meant for the network
_DEFAULT_LINGER_SECONDS = 30.0  # at most, and only while a neighbour needs us


class Gate(Protocol):
    """What a complete version must wait for, before it takes the place of another."""

    @property
    def is_held(self) -> bool:
        """Whether it must wait to be promoted."""

    def hold(self) -> None:
        """It is verified and synced, and is waiting."""

    async def open(self) -> Keeping | None:
        """Return once nothing is using the version that is in place."""


@dataclass(frozen=True)
class Fetch:
    swarm_id: SwarmId
    destination: OutputOptions
    writer: BinaryWriter | None
    linger: float | None
    timeout: float | None
    report: OnProgress
    completed: Callable[[Result, BlockSink], Awaitable[None]]
    fleet: ContactExchange
    gate: Gate | None = None
    manifest: Manifest | None = None  # if it is known already
    learnt: Callable[[Manifest], Awaitable[None]] | None = None  # hears of it if it was not
    on_output_taken: Callable[[], None] = lambda: None  # by another fetch
    pulling: PullOptions = field(default_factory=PullOptions)

    async def run(self, host: Host) -> Result:
        """Of several fetches to one path, one transfers, and the others wait and then verify."""
        job, pull = self, None
        try:
            while True:
                try:
                    return await job._attempt(host, pull)
                except OutputTaken as taken:
                    # We stay out of the swarm meanwhile, where we would only take up links.
                    self.on_output_taken()
                    await self._wait_for_other(taken)
                    job, pull = replace(self, manifest=taken.manifest), None
                except Mismatch as mismatch:
                    job, pull = replace(self, manifest=mismatch.pull.manifest), mismatch.pull
        finally:
            if access := self.pulling.access:
                access.close()

    async def _wait_for_other(self, taken: OutputTaken) -> None:
        name, total = printable(taken.manifest.name), taken.manifest.layout.size
        cause = f"another fetch is writing {printable(taken.output)}"
        last_done, idle_reports = 0, 0

        def report(done: int, _: int) -> None:
            nonlocal last_done, idle_reports
            # Reports are counted, not seconds, so time spent frozen does not count.
            last_done, idle_reports = done, idle_reports + 1 if done == last_done else 0
            if self.timeout is not None and idle_reports * REPORT_SECONDS > self.timeout:
                raise DiskError(
                    f"no progress for {self.timeout:g} s: {cause}; "
                    "wait for it or stop it, or choose another output"
                )
            self.report(Progress(phase="queued", name=name, done=done, total=total, stall=cause))

        await blocking(taken.wait, report, REPORT_SECONDS)

    async def _attempt(self, host: Host, pull: Pull | None) -> Result:
        async with AsyncExitStack() as files, Session(host, self.swarm_id, self.fleet) as session:
            started = time.monotonic()
            session.manifest = self.manifest
            await wait(
                session, lambda: "connecting", lambda: session.manifest, self.timeout, self.report
            )
            assert session.manifest is not None
            if session.manifest.provenance or self.pulling != PullOptions():
                pull = pull or Pull(host, session.manifest, self.pulling)
            sink = await self._open(session, pull)
            files.push_async_callback(in_thread, sink.close)
            if pull:
                await pull.mend(sink, partial(self._checking, session))
            if sink.sought and session.membership.informed:
                await self._search(session, sink)
            await self._receive(session, sink, pull)
            await self._put_in_place(session, sink)
            result = Result(
                path=await pull.result_path(sink) if pull else sink.path,
                bytes=sink.selection.tree.total_bytes,
                seconds=time.monotonic() - started,
                received_bytes=session.traffic.received,
                reused_bytes=sink.reused_bytes,
                overhead=progress.overhead(session),
                saved_bytes=progress.saved_bytes(session, sink),
                source_bytes=pull.source_bytes if pull else 0,
                coded=progress.coded(session),
            )
            await self.completed(result, sink)
            await self._linger(session)
            return result

    def _checking(self, session: Session, done: int, total: int) -> None:
        self.report(snapshot(session, "checking", done, total))

    async def _open(self, session: Session, pull: Pull | None) -> BlockSink:
        manifest, destination, writer = session.manifest, self.destination, self.writer
        assert manifest is not None
        if self.learnt and not self.manifest:
            await self.learnt(manifest)
        if writer:
            writer = await in_thread(partial(pull.checked, writer, destination)) if pull else writer
            return await in_thread(partial(StreamSink, manifest, destination.only, writer))
        if pull:
            destination = await self._on_disk(session, partial(pull.prepare, destination))

        def open_download(progress: OnBytes) -> Download:
            options = replace(destination, zero_bytes=session.zero_bytes)
            return Download.open(manifest, options, progress)

        told = session.zero_bytes
        try:
            return await self._on_disk(session, open_download, Download.close)
        except NoSpace:
            if manifest.provenance:
                raise
            # The content may be mostly zeros, which only a peer can tell us.
            now, links = session.driver.now, session.membership.links
            late = now() + limits.STALL_SECONDS
            await session.until(lambda: links or now() > late, lambda: None, REPORT_SECONDS)
            if session.zero_bytes == told:
                raise
        return await self._on_disk(session, open_download, Download.close)

    async def _on_disk(
        self,
        session: Session,
        job: Callable[[OnBytes], T],
        discard: Callable[[T], None] = lambda _: None,
    ) -> T:
        report, patience = partial(self._checking, session), _disk_patience(self.timeout)
        return await blocking(job, report, REPORT_SECONDS, discard, patience)

    async def _search(self, session: Session, sink: BlockSink) -> None:
        """Find what older copies hold of the blocks that are lacking."""
        size, blocks = sink.manifest.layout.block_bytes, sink.sought

        def look(count: int) -> None:
            self._checking(session, count * size, len(blocks) * size)

        patience = min(self.timeout or math.inf, limits.MANIFEST_CHUNK_SECONDS)
        await session.fetch_index(blocks, patience, look, REPORT_SECONDS)
        takes_packed = session.host.options.compress != NEVER
        await self._on_disk(session, partial(sink.search, session.index, takes_packed))

    async def _receive(self, session: Session, sink: BlockSink, pull: Pull | None) -> None:
        peer = session.begin(
            sink, sink, pull.claims if pull else None, bool(pull and pull.reads_all)
        )
        checking = partial(self._checking, session)
        async with pull.running(session, sink, checking) if pull else nullcontext():
            if not sink.finished:
                await self._until_complete(session, peer, pull)

    async def _until_complete(self, session: Session, peer: Peer, pull: Pull | None) -> None:
        layout, memory, now = peer.layout, session.host.memory, session.driver.now
        most = min(layout.segments, limits.WINDOW + 1)
        with memory.share(layout.segment_bytes, most, now()) as share:

            def phase() -> str:
                if pull:
                    pull.look(session, self.timeout)
                held = peer.resize(share.slots)
                share.most = min(layout.segments, peer.window.wish)
                share.is_blind = peer.window.in_order
                # What a hung disk holds cannot be had back, and must not hold the others up.
                hung, stalled = session.driver.disk_hangs, progress.is_stalled(session)
                memory.update(
                    share, held * (not hung), now() if hung or stalled else peer.verified_at, now()
                )
                return "fetching" if share.slots else "queued"

            peer.resize(share.slots)
            await wait(session, phase, lambda: peer.complete, self.timeout, self.report)

    async def _put_in_place(self, session: Session, sink: BlockSink) -> None:
        async def sync(job: Callable[[], None]) -> None:
            await blocking(
                lambda _: job(),
                lambda *_: self.report(snapshot(session, "syncing")),
                REPORT_SECONDS,
                patience=_disk_patience(self.timeout, is_one_call=True),
            )

        def look() -> None:
            self.report(snapshot(session, "holding"))

        if (gate := self.gate) and gate.is_held:
            await sync(sink.hold)
            gate.hold()
            await session.until(lambda: not gate.is_held, look, REPORT_SECONDS, may_sleep=False)
        if not sink.finished:
            await sync(partial(sink.finish, await gate.open() if gate else None))

    async def _linger(self, session: Session) -> None:
        now, links, peer = session.driver.now, session.membership.links, session.peer
        leave_at = now() + (_DEFAULT_LINGER_SECONDS if self.linger is None else self.linger)
        assert peer is not None

        def may_leave() -> bool:
            # All that a stream has left to give is what it was dealt.
            needed = peer.owes() if self.writer else not all(e.complete for e in links.values())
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


def _disk_patience(timeout: float | None, is_one_call: bool = False) -> float:
    """As long as a sender's disk gets. One call, such as a sync, may rightly take minutes."""
    least = DEFAULT_TIMEOUT if is_one_call else _LEAST_DISK_SECONDS
    return math.inf if timeout is None else 2 * max(timeout, least)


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
        sink = session.driver.sink  # a stream's reader may take as long as it likes
        if sink and not sink.streams and session.driver.disk_wait > _disk_patience(timeout):
            raise DiskHangs(_disk_patience(timeout))
        if timeout is not None and progress.is_timed_out(session, timeout):
            cause = f"no progress for {timeout:g} s: {progress.why_stalled(session)}"
            if progress.is_polluted(session):
                raise IntegrityError(f"{cause}; start a seeder that you trust, and try again")
            raise NetworkError(f"{cause}; {progress.advice(session)}")

    await session.until(done, look, REPORT_SECONDS)
