"""One swarm of the daemon, from being added until it is removed. It outlasts its disk's faults."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from msgspec import structs

from sncpeer.daemon.state import Record, SavedSwarms
from sncpeer.errors import DiskError, IntegrityError, SncpeerError
from sncpeer.fleet.channel_state import Publication
from sncpeer.node.links.host import Host
from sncpeer.node.rollout.backoff import Backoff
from sncpeer.node.rollout.channels import join_fleet
from sncpeer.node.rollout.delivery import Delivery
from sncpeer.node.rollout.fleet_session import FleetSession, Role
from sncpeer.node.rollout.fleet_view import Fleet, Goal, fleet_of, troubles_of
from sncpeer.node.rollout.follower import Follower
from sncpeer.node.rollout.mount_guard import MountGuard
from sncpeer.node.rollout.own_status import OwnStatus
from sncpeer.node.rollout.seed import (
    HashedContent,
    find_copy,
    is_reached,
    serving,
    until_changed,
    until_superseded,
    with_history,
)
from sncpeer.node.tasks import STOP_SECONDS, blocking, in_thread, running, stop_if_cancelled
from sncpeer.node.transfer.progress import REPORT_SECONDS, Progress, Result, version_facts
from sncpeer.node.transfer.source_access import SourceAccess
from sncpeer.protocol.channel import History
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import ChannelId, SwarmId, key_of, parse_id
from sncpeer.remote.remote import OutOfReach
from sncpeer.remote.url import parse_url
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.read import listing
from sncpeer.storage.reuse.base import Base
from sncpeer.storage.source import Source
from sncpeer.storage.state.versions import Versions
from sncpeer.storage.write.concurrent_fetch import InTheWay
from sncpeer.text import iso_time, printable

log = logging.getLogger("sncpeer.daemon")
_SETTLE_SECONDS = 2.0  # for which a replacement must stay as it is


class SwarmSet(Protocol):
    """What a swarm may ask of the set that it is in."""

    async def retire(self, swarm: "DaemonSwarm", reason: str) -> None:
        """Remove it. This may cancel the caller."""

    async def retire_replaced(self, swarm: "DaemonSwarm", path: Path) -> None:
        """The swarm's content has taken the place of whatever was at that path."""


class DaemonSwarm:
    def __init__(
        self,
        host: Host,
        state: SavedSwarms,
        swarms: SwarmSet,
        record: Record,
        publication: Publication | None = None,
        access: SourceAccess | None = None,
    ) -> None:
        self.record = record
        self._publication = publication
        self._access = access  # for the first try, which need not list the URL again
        self._id = parse_id(record.id)
        own = parse_id(record.published or record.id)
        self._swarm_id = own if isinstance(own, SwarmId) else None  # None if it follows a channel
        self.key = key_of(self._id)
        self.is_being_verified = False  # `examine` is running
        self._faults: asyncio.Queue[IntegrityError] = asyncio.Queue(1)  # found by `examine`
        self._swarms = swarms
        self._place = str(state.folder)
        self._fleet_session: FleetSession | None = None
        self.progress = Progress(phase="connecting")
        self.error: SncpeerError | None = None
        self._host = host
        self._state = state
        self._has_manifest = False
        self._source: Source | None = None
        self._mount = MountGuard()
        self._live_path: Path | None = None  # whence a channel is served, once ours is rolled back
        self._backoff = Backoff()
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        self._task.cancel()
        _, late = await asyncio.wait([self._task], timeout=STOP_SECONDS + 1)  # its own wait first
        if late:
            facts = {"swarm": self.key, "path": self.record.path}
            log.warning("a swarm's disk does not answer; no longer waiting for it", extra=facts)

    @property
    def follows(self) -> bool:
        return self._swarm_id is None

    @property
    def is_served(self) -> bool:
        """Whether the version that is wanted here is verified and in place."""
        is_past = self.progress.phase == "serving" or bool(self.follows and self.progress.held)
        return self.record.complete and is_past and not self.error

    @property
    def is_complete(self) -> bool:
        return self.is_served if self.follows else self.record.complete and not self.error

    @property
    def channel(self) -> str:
        return printable(self._fleet_session.member.history.name) if self._fleet_session else ""

    @property
    def finished_peers(self) -> int:
        return self._fleet_session.member.finished if self._fleet_session else 0

    def fleet(self) -> Fleet:
        session = self._fleet_session
        return fleet_of(session.member) if session else Fleet(version=0, finished=0, peers=())

    def is_reached(self, goal: Goal) -> bool:
        session, own = self._fleet_session, self._swarm_id
        return bool(session and own and is_reached(session, own, goal))

    def current_progress(self) -> Progress:
        """An idle swarm reports seldom, and its channel may have moved on since."""
        session = self._fleet_session
        if session and not self.follows:
            return with_history(replace(self.progress, held=0, held_label=""), session)
        return replace(self.progress, finished_peers=self.finished_peers)

    def troubles(self) -> list[str]:
        """Of the fleet, as its origin sees it."""
        is_origin = self.record.complete and not self.record.fetched
        return troubles_of(self.fleet()) if is_origin else []

    def versions(self) -> dict[str, tuple[int, str, str]]:
        """The number, label and time of each version that has a role here."""
        history = self._fleet_session.member.history if self._fleet_session else History()
        roles = {"live": history.live, "held": history.held}
        roles["placed"] = history.find(self.progress.placed)
        return {
            role: (each.number, printable(each.label), iso_time(each.time))
            for role, each in roles.items()
            if each
        }

    def status(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "id": self.record.id,
            "path": str(self._live_path or self.record.path),
            "url": parse_url(self.record.url).shown if self.record.url else "",
            "complete": self.is_complete,
            "error": str(self.error or ""),
            **asdict(self.current_progress()),
            "troubles": self.troubles(),
        }

    async def _run(self) -> None:
        is_fetcher = self.record.fetched or not self.record.complete
        role = Role.FETCHER if is_fetcher else Role.SEEDER
        while True:
            try:
                async with join_fleet(self._host, self._id, role, (), self._publication) as session:
                    self._fleet_session = session
                    own_status = OwnStatus(session, self._place) if is_fetcher else None
                    with own_status.told() if own_status else nullcontext():
                        async with running(self._retire_when_superseded(session)):
                            return await self._keep_trying(session, own_status)
            except SncpeerError as error:  # the state folder, or a predecessor that is slow to end
                stop_if_cancelled()
                self._fail(error)
                await asyncio.sleep(self._backoff.pause(0))

    async def _retire_when_superseded(self, session: FleetSession) -> None:
        if self.record.published and self._swarm_id:
            await until_superseded(session, self._swarm_id)
            await self._swarms.retire(self, "its channel has a later version")

    def _is_rolled_back(self) -> bool:
        """Whether nobody wants the version that we published, so that it may be changed at will."""
        session, own = self._fleet_session, self._swarm_id
        if not (self.record.published and session and own and session.member.history.versions):
            return False
        return not session.member.history.wants(own.digest)

    async def _stand_by(self, session: FleetSession) -> None:
        while self._is_rolled_back():
            history, versions = session.member.history, await in_thread(self._versions)
            self.error, self.progress = None, Progress(phase="serving")
            if history.live and (
                copy := await in_thread(partial(find_copy, versions, history.live))
            ):
                name, size = printable(copy.manifest.name), copy.manifest.layout.size
                self.progress = replace(self.progress, name=name, done=size, total=size)
                self._live_path = copy.path
            await until_changed(session, history)
            self._live_path = None

    def _versions(self) -> Versions:
        assert isinstance(self._id, ChannelId)
        return Versions(self._id)

    async def _keep_trying(self, fleet_session: FleetSession, own_status: OwnStatus | None) -> None:
        now = asyncio.get_running_loop().time
        while True:
            await self._stand_by(fleet_session)
            began = now()
            try:
                async with (
                    running(self._take_part(fleet_session, own_status)) as part,
                    running(self._faults.get()) as fault,
                    running(fleet_session.until(self._is_rolled_back)) as rollback,
                ):
                    await asyncio.wait([part, fault, rollback], return_when=asyncio.FIRST_COMPLETED)
                if not fault.cancelled():
                    raise fault.result()
            except Exception as error:
                stop_if_cancelled()
                # One swarm's failure, even by a bug, must not take the others with it.
                self._fail(error)
                if own_status:
                    own_status.fail(str(self.error))
                if not self._may_pass(error):
                    return
                await fleet_session.until(self._is_rolled_back, self._backoff.pause(now() - began))

    def _fail(self, error: Exception) -> None:
        expected, before = isinstance(error, SncpeerError), str(self.error)
        self.error = error if isinstance(error, SncpeerError) else SncpeerError(repr(error))
        self.progress = replace(self.progress, phase="failed", peers=0, stall="")
        if str(self.error) != before:
            retry = self._may_pass(error) or (self.follows and self.record.complete)
            facts = {"swarm": self.key, "reason": str(self.error), "retry": retry}
            facts |= version_facts(self.progress)
            log.error("swarm failed", extra=facts, exc_info=not expected)

    def _may_pass(self, error: Exception) -> bool:
        """A disk may come back. What is in the way needs the user, and `force` would remove it."""
        if self.record.url and not isinstance(error, DiskError):
            return isinstance(error, OutOfReach)
        is_lost = isinstance(error, IntegrityError) and self._has_manifest
        return is_lost or (isinstance(error, DiskError) and not isinstance(error, InTheWay))

    async def _take_part(self, fleet_session: FleetSession, own_status: OwnStatus | None) -> None:
        record, source = self.record, await self._stored_source()
        self._has_manifest = source is not None
        access, self._access = self._access or await in_thread(record.access), None
        if source and self._swarm_id and access and access.reads_all:
            offer = HashedContent(source, self._swarm_id, self._id, None, access)
            async with serving(fleet_session, offer, self._report, minds_history=False) as task:
                await task
        is_plain = source and not (source.manifest.provenance or record.only or record.hook)
        if source and self._swarm_id and record.complete and is_plain:
            # No need to hash it all again: each segment is verified before it is sent.
            await in_thread(source.check)
            if not record.inode:
                self.record = await in_thread(record.identified)
            if own_status:
                own_status.finish(source.manifest.layout.size)
            offer = HashedContent(source, self._swarm_id, self._id)
            async with serving(fleet_session, offer, self._report, minds_history=False) as task:
                await task
        await self._mount.check(Path(record.path))
        if record.published or (access and access.reads_all):
            raise InTheWay("this version's manifest is lost; add the path again")
        own_status = own_status or OwnStatus(fleet_session, self._place)
        common = (
            record.request(self.follows, access),
            fleet_session,
            own_status,
            self._report,
            self._completed,
        )
        delivery = Follower(*common, self._fail) if self.follows else Delivery(*common)
        await delivery.run(source.manifest if source else None, self._learnt)

    async def _stored_source(self) -> Source | None:
        """The content at the record's path, which it has only once the record is complete."""
        path = Path(self.record.path)
        if self._swarm_id and not (self._source and self._source.path == path):
            manifest = await asyncio.to_thread(self._state.manifest, self.key, self._swarm_id)
            good_at = await asyncio.to_thread(self._state.saved_at, self.key)
            record, self._source = self.record, None
            if manifest:
                base = Base(manifest, Path(record.base), record.exclude) if record.base else None
                self._source = Source(path, manifest, (), good_at, (), record.zero_bytes, base)
        return self._source

    async def examine(
        self, is_superseded: bool = False, progress: Callable[[int, int], None] = lambda *_: None
    ) -> None:
        """Something else may have taken the content's place, or be written over it.

        Content that was replaced whole, or `is_superseded`, is retired. Any other may be restored.
        """
        if self.is_being_verified or not self.record.complete or self.record.only:
            return
        if self._is_rolled_back():
            return
        self.is_being_verified = True
        try:
            with suppress(DiskError):  # it may come back
                await self._examine(is_superseded, progress)
        finally:
            self.is_being_verified = False

    async def _examine(self, is_superseded: bool, progress: Callable[[int, int], None]) -> None:
        mark = partial(listing.fingerprint, Path(self.record.path))
        record = await in_thread(self.record.identified)
        is_other = is_superseded or record.inode != self.record.inode
        before = await in_thread(mark) if is_other and not is_superseded else None
        try:
            if source := await self._stored_source():
                job = partial(source.verify, touched_only=not is_other)
                await blocking(job, progress, REPORT_SECONDS)
        except IntegrityError as error:
            if before:
                await asyncio.sleep(_SETTLE_SECONDS)
                if await in_thread(mark) != before:
                    return  # it may be the same content, still being copied
            if is_other:
                await self._swarms.retire(self, "it was replaced on disk")
            elif not (self.error or self._faults.full()):
                self._faults.put_nowait(error)
        self.record = record

    def _report(self, progress: Progress) -> None:
        self._backoff.note(progress)
        if self.error:
            if progress.phase not in ("queued", "fetching", "holding", "serving"):
                return  # it is only being tried again
            self.error = None
            log.info("swarm recovered", extra={"swarm": self.key})
        self.progress = progress

    async def _learnt(self, manifest: Manifest) -> None:
        self._has_manifest = True
        await in_thread(lambda: self._state.save_manifest(self.key, manifest))

    async def _completed(self, result: Result, sink: BlockSink) -> None:
        if sink.replaced:
            await self._swarms.retire_replaced(self, result.path)
        # Only a channel goes on replacing what is there.
        force = self.record.force and self.follows and not sink.is_output_folder
        changes = {"path": str(result.path), "complete": True, "force": force, "fetched": True}
        record = structs.replace(self.record, **changes)
        if self._swarm_id and not record.only:
            record = await in_thread(record.identified)
        await in_thread(lambda: self._state.save(self.key, record))
        self.record, self.error, self._source = record, None, None
        self._report(replace(self.progress, phase="serving", done=result.bytes, total=result.bytes))
        facts = {"swarm": self.key, "path": record.path, "reused_bytes": result.reused_bytes}
        is_new = (
            result.received_bytes or result.reused_bytes or result.source_bytes or sink.replaced
        )
        log.info("fetched" if is_new else "verified", extra=facts | version_facts(result))
