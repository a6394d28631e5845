"""Fetching a channel: the version that this machine should have in place, and then a held one.

One version is worked on at a time, by a task that ends when the history calls for another.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from sncpeer.errors import SncpeerError
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.backoff import Backoff
from sncpeer.node.rollout.delivery import Delivery, FetchRequest
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.rollout.mount_guard import MountGuard
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.rollout.placed import Placed, PlacedInHubCache
from sncpeer.node.rollout.seed import serve_copy
from sncpeer.node.tasks import blocking, in_thread, running, stop_if_cancelled
from sncpeer.node.transfer.progress import (
    REPORT_SECONDS,
    OnProgress,
    Progress,
    Result,
    named,
    named_held,
)
from sncpeer.protocol.channel import History, Version
from sncpeer.protocol.fleet_messages import HELD
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import ChannelId
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.state.receipts import Following
from sncpeer.storage.state.versions import Versions
from sncpeer.storage.write.destination import Keeping
from sncpeer.storage.write.output import NotOurs
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
_LOOK_SECONDS = 2.0


class Follower(Delivery):
    """It is the `Gate` of its own fetches."""

    _versions: Versions
    _placed: Placed
    _version: Version  # that is being worked on

    def __init__(
        self,
        request: FetchRequest,
        fleet: FleetSession,
        own_status: OwnStatus,
        report: OnProgress,
        completed: Callable[[Result, BlockSink], Awaitable[None]],
        failed: Callable[[SncpeerError], None] | None = None,
    ) -> None:
        """`failed` is called before a retry."""
        super().__init__(request, fleet, own_status, report, completed)
        self._mount, self._on_failure = MountGuard(), failed or self._say_why
        self._backoff, self._trouble = Backoff(), ""
        self._stays = False  # a follower that has had a version retries instead of ending
        self._verified = 0  # the number of the version that we have seen to be in place
        self._is_swapping = False

    # Which version.

    @property
    def _history(self) -> History:
        return self._fleet.member.history

    def _own(self, history: History) -> Version | None:
        """The version that should be in place here."""
        return history.version_for(self._own_status.name)

    def _next(self, history: History) -> Version | None:
        own = self._own(history)
        has_own = own is None or own.number == self._verified
        return history.held if history.held and has_own and self._request.follow else own

    @property
    def is_held(self) -> bool:
        own = self._own(self._history)
        is_own = own is not None and own.number == self._version.number
        return self._request.follow and not is_own

    async def _fetch(self, *_: object) -> Result:
        request, fleet, path = self._request, self._fleet, self._destination.path
        assert isinstance(request.id, ChannelId)
        self._versions = await in_thread(partial(Versions, request.id))
        own = Following(fleet.id.encode(), fleet.host.addresses)
        self._placed = Placed(own, request.keep, self._receipts)
        if request.pulling.hf_cache:
            self._placed = PlacedInHubCache(own, self._versions)
        known = self._own(await in_thread(self._versions.latest))
        if path is not None and await in_thread(
            lambda: self._placed.recall(path.absolute(), known)
        ):
            self._stays = request.follow
            if not self._destination.exact and await in_thread(path.is_dir):
                # The folder is our result, changed or not, and no place to put another in.
                self._destination = replace(self._destination, exact=True, force=False)
        self._tell_what_we_have()
        trust_memory = request.follow or bool(known and await self._owed_manifest(known.swarm_id))
        while True:
            timeout = None if self._stays else request.timeout
            self._version = await channels.current(
                fleet, self._next, timeout, super()._report, trust_memory
            )
            self._own_status.begin(self._version.number)
            async with (
                running(self._fetch_version()) as fetching,
                running(self._until_another()) as another,
                running(self._until_removed()) as removed,
            ):
                await asyncio.wait(
                    [fetching, another, removed], return_when=asyncio.FIRST_COMPLETED
                )
                # A version that is almost in place may finish, so that its hook runs.
                while self._is_swapping and not fetching.done():
                    await asyncio.wait([fetching], timeout=REPORT_SECONDS / 5)
                is_settled = not request.follow and (
                    self._delivered or (request.writer and self._progress.phase != "connecting")
                )
                if fetching.done() or is_settled:
                    return await fetching

    async def _until_another(self) -> None:
        fleet, seen = self._fleet, self._history

        def has_news() -> bool:
            return self._history is not seen or self._next(self._history) != self._version

        while await fleet.until(has_news):
            seen, version = self._history, self._next(self._history)
            if version is None or version.digest != self._version.digest:
                return
            if version.number != self._version.number:
                if self._progress.phase not in ("connecting", "fetching"):
                    return  # what we have is checked again, as it may have been changed or removed
                fleet.meet(version.swarm_id.addresses)
                self._own_status.renumber(version.number)
            self._version = version
            if self._verified == version.number:  # a canary needs the live version no longer
                await self._prune()

    async def _until_removed(self) -> None:
        """A machine must not count as done, or offer a kept version, once the files are gone."""
        while True:
            await self._fleet.host.clock.next(_LOOK_SECONDS)
            verified, path = self._verified, self._destination.path
            if not (self._request.follow and verified and path) or self._is_swapping:
                continue
            is_there = await in_thread(partial(self._placed.look, path))
            if verified == self._verified and not self._is_swapping:
                if not is_there:
                    break
                self._tell_what_we_have()
        log.warning("the copy was removed, and is fetched again", extra={"path": printable(path)})
        self._verified = 0
        self._placed.lose()
        self._tell_what_we_have()

    # One version.

    async def _fetch_version(self) -> Result:
        now, self._backoff = self._fleet.host.clock.now, Backoff()
        while True:
            began = now()
            try:
                return await self._try_version()
            except SncpeerError as error:
                stop_if_cancelled()
                if not self._stays:
                    raise
                self._own_status.fail(str(error))
                self._progress = replace(self._progress, phase="queued", peers=0, stall=str(error))
                self._on_failure(error)
            finally:
                self._is_swapping = False
            await asyncio.sleep(self._backoff.pause(now() - began))

    async def _try_version(self) -> Result:
        if self._destination.path or not self._request.pulling.hf_cache:
            await self._mount.check(self._destination.path or Path())
        await in_thread(partial(self._versions.keep, self._history))
        async with AsyncExitStack() as stack:
            live, path = self._history.live, self._destination.path
            if self.is_held and live and path and live.digest != self._version.digest:
                serving = serve_copy(self._fleet, self._versions, live, path)
                await stack.enter_async_context(running(serving))
            try:
                return await self._run_job()
            except NotOurs as refusal:
                self._is_swapping = False
                only = self._destination.only
                await blocking(
                    partial(self._placed.recognise, refusal, self._versions, only),
                    lambda done, total: self._report(
                        Progress(phase="checking", done=done, total=total)
                    ),
                    REPORT_SECONDS,
                )
            return await self._run_job()

    async def _run_job(self) -> Result:
        swarm_id = self._version.swarm_id

        async def learnt(manifest: Manifest) -> None:
            await in_thread(partial(self._versions.keep_manifest, manifest))

        job = replace(
            self._job(swarm_id),
            destination=replace(self._destination, keeping=self._keeping()),
            timeout=None if self._stays else self._request.timeout,
            gate=self,
            manifest=await in_thread(partial(self._versions.manifest, swarm_id)),
            learnt=learnt,
        )
        return await job.run(self._fleet.host)

    def hold(self) -> None:
        self._stays, self._trouble = True, ""
        self._own_status.finish(self._version.size, HELD)
        log.info("held", extra=named(self._history, self._version))

    async def open(self) -> Keeping:
        await self._hooks.make_way()
        self._is_swapping = True
        return self._keeping()

    def _keeping(self) -> Keeping:
        noted, history = self._placed.noted, self._history
        is_kept = not self._request.pulling.hf_cache and (
            noted.keep or noted.digest in self._needed()
        )
        is_replaced = noted.digest != self._version.digest
        has_held = self._request.follow and history.held not in (None, self._version)
        return Keeping(noted.keep, noted.digest if is_kept and is_replaced else b"", has_held)

    def _needed(self) -> list[bytes]:
        """A canary keeps the live version, whatever `keep` is."""
        live = self._history.live
        return [live.digest] if live and self._history.held else []

    async def _completed(self, result: Result, sink: BlockSink) -> None:
        version, self._is_swapping = self._version, True
        if not sink.streams:
            await in_thread(partial(self._placed.note, result.path, version, sink.selection))
        self._stays, self._trouble = self._request.follow, ""
        self._tell_what_we_have()
        self._report(replace(self._progress, phase="syncing", held=0, held_label=""))
        await super()._completed(replace(result, **named(self._history, version)), sink)
        await self._prune()
        self._verified, self._is_swapping = version.number, False
        self._fleet.wake()

    async def _prune(self) -> None:
        if (path := self._destination.path) and not self._request.writer:
            await in_thread(partial(self._placed.prune, Path(path), self._needed()))
            self._tell_what_we_have()

    # Telling.

    def _tell_what_we_have(self) -> None:
        noted = self._placed.noted
        digests = [] if self._destination.only else [noted.digest, *self._placed.kept]
        self._own_status.has(noted.number, noted.label, digests)

    def _report(self, progress: Progress) -> None:
        self._backoff.note(progress)
        if self.is_held:
            facts = named(self._history, self._own(self._history)) | named_held(self._version)
        else:
            facts = named(self._history, self._version)
        super()._report(replace(progress, **facts))

    def _say_why(self, error: SncpeerError) -> None:
        if str(error) != self._trouble:
            self._trouble = str(error)
            facts = named(self._history, self._version) | {"reason": self._trouble}
            log.error("cannot keep the current version", extra=facts)
        self._on_progress(self._progress)
