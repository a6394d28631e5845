"""All that `fetch` does: get a swarm or a channel's versions, tell the fleet, run the hook."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from sncpeer.errors import DiskError, SncpeerError, UsageError
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.backoff import Backoff
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.rollout.hooks import Hooks
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT, Fetch, check_timeout
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, Progress, Result
from sncpeer.protocol.channel import Announcement
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId, key_of
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.state.receipts import Receipts
from sncpeer.storage.state.versions import Versions
from sncpeer.storage.stream import BinaryWriter
from sncpeer.storage.write.destination import OutputOptions

log = logging.getLogger("sncpeer")


@dataclass(frozen=True, kw_only=True)
class FetchRequest:
    """It checks that its parts go together."""

    id: AnyId
    destination: OutputOptions
    writer: BinaryWriter | None = None  # takes the place of the destination's path
    linger: float | None = None
    timeout: float | None = None
    hook: str | None = None
    follow: bool = False

    def __post_init__(self) -> None:
        if self.linger is not None and not self.linger >= 0:
            raise UsageError(f"linger is {self.linger}; give 0 or more seconds")
        check_timeout(self.timeout)
        if self.hook is not None and (not self.hook.strip() or "\0" in self.hook):
            raise UsageError(
                "the command of --exec is empty or not text; give one, or leave it out"
            )
        if self.follow and not isinstance(self.id, ChannelId):
            raise UsageError(
                "this id is of one version, so there is nothing to follow; "
                "have the sender seed with --channel, or leave out --follow"
            )
        if self.follow and self.linger not in (None, math.inf):
            raise UsageError("--follow stays until it is stopped; leave out --linger")
        given = {"--reuse": self.destination.reuse, "--exec": self.hook, "--follow": self.follow}
        for flag in [flag for flag, value in given.items() if value] if self.writer else ():
            raise UsageError(f"{flag} needs a result on disk, and not a stream; fetch to a path")


class Delivery:
    def __init__(
        self,
        request: FetchRequest,
        fleet: FleetSession,
        own_status: OwnStatus,
        report: OnProgress,
        completed: Callable[[Result, BlockSink], Awaitable[None]],
        prepare: Callable[[], Awaitable[None]] | None = None,
        failed: Callable[[SncpeerError], None] | None = None,
    ) -> None:
        """`prepare` is called before each try at a version, and `failed` before a retry."""
        self._request, self._fleet, self._own_status = request, fleet, own_status
        self._on_progress, self._on_complete = report, completed
        self._prepare, self._on_failure = prepare, failed or self._say_why
        channel = key_of(request.id) if isinstance(request.id, ChannelId) else ""
        self._receipts = Receipts(channel, hook=request.hook is not None)
        self._destination = request.destination
        if channel or request.hook:
            self._destination = replace(request.destination, receipts=self._receipts)
        seconds = request.timeout or math.inf
        seconds = DEFAULT_TIMEOUT if seconds == math.inf else seconds
        self._hooks = Hooks(request.hook or "", seconds, self._receipts, own_status.hook)
        self._progress = Progress(phase="connecting")
        self._backoff = Backoff()
        self._trouble = ""
        self._version = 0
        self._placed: bytes | None = None  # the digest of the last version that was put in place
        self._has_waited = False  # for another fetch, which put the version in place
        self._stays = False  # a follower that has had a version retries instead of ending

    async def run(
        self,
        manifest: Manifest | None = None,
        learnt: Callable[[Manifest], Awaitable[None]] | None = None,
    ) -> Result:
        """The arguments are as in `Fetch`. A channel keeps its own manifests."""
        any_id = self._request.id
        if self._destination.receipts:
            await in_thread(self._receipts.prepare)
        async with running(self._hooks.run()):
            if isinstance(any_id, ChannelId):
                result = await self._fetch_channel(any_id)
            else:
                manifest = manifest or await self._owed_manifest(any_id)
                job = replace(self._job(any_id), manifest=manifest, learnt=learnt)
                result = await job.run(self._fleet.host)
            await self._hooks.finish()
        return result

    async def _owed_manifest(self, swarm_id: SwarmId) -> Manifest | None:
        if not self._request.hook:
            return None
        return await in_thread(partial(self._receipts.owed_manifest, swarm_id))

    def _job(self, swarm_id: SwarmId) -> Fetch:
        request = self._request

        def output_taken() -> None:
            self._has_waited = True

        return Fetch(
            swarm_id,
            self._destination,
            request.writer,
            linger=math.inf if request.follow else request.linger,
            timeout=None if self._stays else request.timeout,
            report=self._report,
            completed=self._completed,
            fleet=self._fleet,
            on_output_taken=output_taken,
        )

    def _report(self, progress: Progress) -> None:
        self._backoff.note(progress)
        self._progress = self._own_status.progress(progress)
        self._on_progress(self._progress)

    async def _completed(self, result: Result, sink: BlockSink) -> None:
        result, digest = replace(result, version=self._version), sink.manifest.digest
        if self._request.hook and self._placed != digest:
            is_owed = await in_thread(partial(self._receipts.is_owed, result.path, digest))
            # On shared storage it may be another machine that put the version in place.
            if is_owed or self._placed or self._has_waited:
                self._hooks.add(result, digest)
        self._placed, self._stays, self._trouble = digest, self._request.follow, ""
        force = self._destination.force and not sink.is_output_folder
        self._destination = replace(self._destination, path=result.path, exact=True, force=force)
        self._own_status.finish(result.bytes)
        await self._on_complete(result, sink)

    async def _fetch_channel(self, channel: ChannelId) -> Result:
        request, fleet, path = self._request, self._fleet, self._destination.path
        if request.follow and path:
            self._stays = await in_thread(partial(self._receipts.has_placed, path))
        async with channels.remembered(fleet, channel) as versions:
            known = fleet.member.announcement
            owed = known and await self._owed_manifest(known.swarm_id)
            timeout = None if self._stays else request.timeout
            trust_memory = request.follow or bool(owed)
            version = await channels.current(fleet, timeout, self._report, trust_memory)
            while True:
                self._version = version.number
                self._own_status.begin(version.number)
                async with (
                    running(self._fetch_version(version, versions)) as fetching,
                    running(self._next_version(version, versions)) as newer,
                ):
                    await asyncio.wait([fetching, newer], return_when=asyncio.FIRST_COMPLETED)
                    # A version that is almost in place may finish, so its hook runs.
                    while self._progress.phase == "syncing" and not fetching.done():
                        await asyncio.wait([fetching], timeout=REPORT_SECONDS)
                    is_settled = not request.follow and (
                        self._placed or (request.writer and self._progress.phase != "connecting")
                    )
                    if fetching.done() or is_settled:
                        return await fetching
                assert fleet.member.announcement is not None
                version = fleet.member.announcement

    async def _next_version(self, version: Announcement, versions: Versions) -> None:
        """Returns once there is other content."""
        fleet, member = self._fleet, self._fleet.member
        while await fleet.until(lambda: member.version > self._version):
            if not fleet.is_on(version.swarm_id):
                return
            latest = member.announcement
            assert latest is not None
            with suppress(DiskError):  # the same content is remembered, under an earlier number
                await in_thread(partial(versions.keep, latest))
            fleet.meet(latest.swarm_id.addresses)
            self._version = latest.number
            self._own_status.renumber(latest.number)

    async def _fetch_version(self, version: Announcement, versions: Versions) -> Result:
        swarm_id, now, self._backoff = (version.swarm_id, self._fleet.host.clock.now, Backoff())

        async def learnt(manifest: Manifest) -> None:
            await in_thread(partial(versions.keep_manifest, swarm_id, manifest))

        while True:
            began = now()
            try:
                if self._prepare:
                    await self._prepare()
                await in_thread(partial(versions.keep, version))
                manifest = await in_thread(partial(versions.manifest, swarm_id))
                job = replace(self._job(swarm_id), manifest=manifest, learnt=learnt)
                return await job.run(self._fleet.host)
            except SncpeerError as error:
                if not self._stays:
                    raise
                self._own_status.fail(str(error))
                self._progress = replace(self._progress, phase="queued", peers=0, stall=str(error))
                self._on_failure(error)
            await asyncio.sleep(self._backoff.pause(now() - began))

    def _say_why(self, error: SncpeerError) -> None:
        if str(error) != self._trouble:
            self._trouble = str(error)
            log.error("cannot keep the current version", extra={"reason": self._trouble})
        self._on_progress(self._progress)
