"""All that `fetch` does: get one swarm to its path, tell the fleet, and run the hook."""

import math
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.rollout.hooks import Hook, Hooks
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.tasks import in_thread
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT, Fetch, check_timeout
from sncpeer.node.transfer.progress import OnProgress, Progress, Result
from sncpeer.node.transfer.pull import PullOptions
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import AnyId, ChannelId, SwarmId, key_of
from sncpeer.remote.url import HubUrl
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.state.receipts import Receipts
from sncpeer.storage.stream import BinaryWriter
from sncpeer.storage.write.destination import OutputOptions


@dataclass(frozen=True, kw_only=True)
class FetchRequest:
    """It checks that its parts go together."""

    id: AnyId | None  # None while a URL has yet to be looked up
    destination: OutputOptions
    writer: BinaryWriter | None = None  # takes the place of the destination's path
    linger: float | None = None
    timeout: float | None = None
    hook: Hook | None = None
    follow: bool = False
    keep: int | None = None  # by default, as many versions as the last time
    pulling: PullOptions = field(default_factory=PullOptions)

    def __post_init__(self) -> None:
        if self.linger is not None and not self.linger >= 0:
            raise UsageError(f"linger is {self.linger}; give 0 or more seconds")
        check_timeout(self.timeout)
        if isinstance(self.hook, str) and (not self.hook.strip() or "\0" in self.hook):
            raise UsageError(
                "the command of --exec is empty or not text; give one, or leave it out"
            )
        self._check_pulling()
        if self.follow and not isinstance(self.id, ChannelId):
            raise UsageError(
                "this id is of one version, so there is nothing to follow; "
                "have the sender seed with --channel, or leave out --follow"
            )
        if self.follow and self.linger not in (None, math.inf):
            raise UsageError("--follow stays until it is stopped; leave out --linger")
        if self.keep is not None and not 0 <= self.keep <= limits.MAX_KEPT:
            raise UsageError(f"--keep is {self.keep}; give 0 to {limits.MAX_KEPT} versions")
        if self.keep and not isinstance(self.id, ChannelId):
            raise UsageError(
                "this id is of one version, and only a channel's are kept; "
                "have the sender seed with --channel, or leave out --keep"
            )
        given = {"--reuse": self.destination.reuse, "--exec": self.hook, "--follow": self.follow}
        given |= {"--keep": bool(self.keep), "--hf-cache": self.pulling.hf_cache}
        for flag in [flag for flag, value in given.items() if value] if self.writer else ():
            raise UsageError(f"{flag} needs a result on disk, and not a stream; fetch to a path")

    def _check_pulling(self) -> None:
        access, sha256, hf_cache = self.pulling.access, self.pulling.sha256, self.pulling.hf_cache
        if sha256 and not re.fullmatch(r"[0-9a-f]{64}", sha256):
            raise UsageError("--sha256 takes 64 hex digits; copy them from `sha256sum`")
        if access and (self.follow or self.keep):
            raise UsageError(
                "a URL is fetched once; to have machines follow it, seed it with --channel"
            )
        if sha256 and isinstance(self.id, ChannelId):
            raise UsageError("--sha256 is for one version, and not a channel; leave it out")
        if hf_cache and self.keep:
            raise UsageError("the Hugging Face cache keeps every version; leave out --keep")
        if hf_cache and access and not isinstance(access.url, HubUrl):
            raise UsageError("--hf-cache is for hf:// alone; leave it out, and give -o")
        if hf_cache and self.destination.path:
            raise UsageError("--hf-cache says where the result goes; leave out -o and --as")


class Delivery:
    """Of one swarm. `Follower` builds on it, for a channel."""

    def __init__(
        self,
        request: FetchRequest,
        fleet: FleetSession,
        own_status: OwnStatus,
        report: OnProgress,
        completed: Callable[[Result, BlockSink], Awaitable[None]],
    ) -> None:
        self._request, self._fleet, self._own_status = request, fleet, own_status
        self._on_progress, self._on_complete = report, completed
        channel = key_of(request.id) if isinstance(request.id, ChannelId) else ""
        if request.pulling.hf_cache:
            self._receipts = Receipts()  # it has no one path to keep them for, so hooks always run
        else:
            self._receipts = Receipts(channel, hook=isinstance(request.hook, str))
        self._destination = request.destination
        if channel or request.hook:
            self._destination = replace(request.destination, receipts=self._receipts)
        seconds = request.timeout or math.inf
        seconds = DEFAULT_TIMEOUT if seconds == math.inf else seconds
        self._hooks = Hooks(request.hook or "", seconds, self._receipts, self._hook_changed)
        self._progress = Progress(phase="connecting")
        self._delivered: bytes | None = None  # the digest of the last content that was in place
        self._has_waited = False  # for another fetch, which put the content in place

    async def run(
        self,
        manifest: Manifest | None = None,
        learnt: Callable[[Manifest], Awaitable[None]] | None = None,
    ) -> Result:
        """The arguments are as in `Fetch`. A channel keeps its own manifests."""
        if self._destination.receipts:
            await in_thread(self._receipts.prepare)
        try:
            result = await self._fetch(manifest, learnt)
            await self._hooks.finish()
        finally:
            await self._hooks.stop()
        return result

    async def _fetch(
        self, manifest: Manifest | None, learnt: Callable[[Manifest], Awaitable[None]] | None
    ) -> Result:
        swarm_id = self._request.id
        assert isinstance(swarm_id, SwarmId)
        manifest = manifest or await self._owed_manifest(swarm_id)
        job = replace(self._job(swarm_id), manifest=manifest, learnt=learnt)
        return await job.run(self._fleet.host)

    async def _owed_manifest(self, swarm_id: SwarmId) -> Manifest | None:
        if not self._receipts.hook:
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
            timeout=request.timeout,
            report=self._report,
            completed=self._completed,
            fleet=self._fleet,
            on_output_taken=output_taken,
            pulling=request.pulling,
        )

    def _report(self, progress: Progress) -> None:
        self._progress = self._own_status.progress(progress)
        self._on_progress(self._progress)

    def _hook_changed(self, state: str) -> None:
        self._own_status.hook(state)
        self._progress = replace(self._progress, hook=state)
        if self._progress.phase != "queued":  # as it is between tries, when the last has failed
            self._on_progress(self._progress)

    async def _completed(self, result: Result, sink: BlockSink) -> None:
        digest = sink.manifest.digest
        if self._request.hook and await self._is_hook_due(result, digest):
            await self._hooks.make_way()
            self._hooks.start(result, digest)
        self._delivered, self._has_waited = digest, False
        force = self._destination.force and not sink.is_output_folder
        self._destination = replace(self._destination, path=result.path, exact=True, force=force)
        self._own_status.finish(result.bytes)
        await self._on_complete(result, sink)

    async def _is_hook_due(self, result: Result, digest: bytes) -> bool:
        if self._delivered == digest and (self._hooks.is_running or not self._receipts.hook):
            return False
        # On shared storage it may be another machine that put the content in place.
        if self._has_waited or self._delivered not in (None, digest) or not self._receipts.hook:
            return True
        return await in_thread(partial(self._receipts.is_owed, result.path, digest))
