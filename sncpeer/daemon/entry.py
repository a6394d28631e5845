"""One swarm of the daemon, from being added until it is removed. It outlasts its disk's faults."""

import asyncio
import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from sncpeer import mounts
from sncpeer.daemon.state import Record, State, key_of
from sncpeer.errors import DiskError, IntegrityError, SncpeerError
from sncpeer.node.fetching import Fetch
from sncpeer.node.host import Host
from sncpeer.node.progress import REPORT_SECONDS, Progress, Result
from sncpeer.node.seeding import offer, serve
from sncpeer.node.tasks import STOP_SECONDS, in_thread
from sncpeer.node.turns import fetch_in_turn
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.rival import InTheWay
from sncpeer.storage.source import Source
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")
_FIRST_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 60.0
_REST_FACTOR = 10  # a try that hashes for a minute and fails is followed by ten of rest


class Entry:
    def __init__(self, host: Host, state: State, record: Record) -> None:
        self.record = record
        self.swarm_id = SwarmId.parse(record.id)
        self.key = key_of(self.swarm_id)
        self.progress = Progress(phase="connecting")
        self.error: SncpeerError | None = None
        self._host = host
        self._state = state
        self._has_manifest = False
        self._source: Source | None = None
        self._mount: Path | None = None  # where the output's file system was mounted at first
        self._checking_seconds = 0.0
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        self._task.cancel()
        _, late = await asyncio.wait([self._task], timeout=STOP_SECONDS + 1)  # its own wait first
        if late:
            facts = {"swarm": self.key, "path": self.record.path}
            log.warning("a swarm's disk does not answer; no longer waiting for it", extra=facts)

    def status(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "id": self.record.id,
            "path": self.record.path,
            "complete": self.record.complete and not self.error,
            "error": str(self.error or ""),
            **asdict(self.progress),
        }

    async def _run(self) -> None:
        now, pause = asyncio.get_running_loop().time, 0.0
        while True:
            began, self._checking_seconds = now(), 0.0
            try:
                await self._take_part()
            except Exception as error:
                # One swarm's failure, even by a bug, must not take the others with it.
                self._fail(error)
                if not self._may_pass(error):
                    return
                checking = self._checking_seconds
                if not pause or now() - began - checking > _LONGEST_RETRY_SECONDS:
                    pause = _FIRST_RETRY_SECONDS  # a new fault
                else:
                    pause = max(min(2 * pause, _LONGEST_RETRY_SECONDS), _REST_FACTOR * checking)
                await asyncio.sleep(pause)

    def _fail(self, error: Exception) -> None:
        expected, before = isinstance(error, SncpeerError), str(self.error)
        self.error = error if isinstance(error, SncpeerError) else SncpeerError(repr(error))
        self.progress = replace(self.progress, phase="failed", peers=0, stall="")
        if str(self.error) != before:
            facts = {"swarm": self.key, "reason": str(self.error), "retry": self._may_pass(error)}
            log.error("swarm failed", extra=facts, exc_info=not expected)

    def _may_pass(self, error: Exception) -> bool:
        """A disk may come back. What is in the way needs the user, and `force` would remove it."""
        is_lost = isinstance(error, IntegrityError) and self._has_manifest
        return is_lost or (isinstance(error, DiskError) and not isinstance(error, InTheWay))

    async def _take_part(self) -> None:
        path = Path(self.record.path)
        manifest = self._source.manifest if self._source else await self._stored_manifest()
        self._has_manifest = manifest is not None
        if self.record.complete and manifest:
            # No need to hash it all again: each segment is verified before it is sent.
            if not self._source:
                good_at = await asyncio.to_thread(self._state.saved_at, self.key)
                self._source = Source(path, manifest, good_at=good_at)
            await in_thread(self._source.check)
            async with offer(self._host, self._source, self.swarm_id) as session:
                await serve(session, self._report)
        await self._check_mount(path)
        job = Fetch(
            self.swarm_id,
            path,
            force=self.record.force,
            linger=math.inf,
            timeout=None,
            report=self._report,
            completed=self._completed,
            manifest=manifest,
            learnt=self._learnt,
        )
        await fetch_in_turn(job, self._host)

    async def _stored_manifest(self) -> Manifest | None:
        return await asyncio.to_thread(self._state.manifest, self.swarm_id)

    async def _check_mount(self, path: Path) -> None:
        """Going on while a disk is unmounted would fill the one beneath it."""
        mount = await in_thread(lambda: _mount_point(path))
        if self._mount and mount and mount in self._mount.parents:
            raise DiskError(f"{printable(self._mount)} is no longer mounted; mount it again")
        self._mount = mount

    def _report(self, progress: Progress) -> None:
        if progress.phase == "checking":
            self._checking_seconds += REPORT_SECONDS
        if self.error:
            if progress.phase not in ("queued", "fetching", "serving"):
                return  # it is only being tried again
            self.error = None
            log.info("swarm recovered", extra={"swarm": self.key})
        self.progress = progress

    async def _learnt(self, manifest: Manifest) -> None:
        self._has_manifest = True
        await in_thread(lambda: self._state.save_manifest(self.key, manifest))

    async def _completed(self, result: Result) -> None:
        record = Record(id=self.record.id, path=str(result.path), complete=True)
        await in_thread(lambda: self._state.save(self.key, record))
        self.record, self.error = record, None
        self.progress = replace(
            self.progress, phase="serving", done=result.bytes, total=result.bytes
        )
        log.info("fetched", extra={"swarm": self.key, "path": record.path})


def _mount_point(path: Path) -> Path | None:
    mount = next(filter(None, map(mounts.mount_of, (path, *path.parents))), None)
    return mount.point if mount else None
