"""One swarm of the daemon, from being added until it fails or is removed."""

import asyncio
import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from sncpeer.daemon.state import Record, State, key_of
from sncpeer.errors import SncpeerError
from sncpeer.node.fetching import Fetch
from sncpeer.node.host import Host
from sncpeer.node.progress import Progress, Result
from sncpeer.node.seeding import offer, serve
from sncpeer.node.tasks import blocking
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.source import Source

log = logging.getLogger("sncpeer.daemon")
_PATIENCE_SECONDS = 15.0  # for which a stalled fetch keeps memory that another is waiting for


class _GiveWay(Exception):
    pass


class Entry:
    def __init__(self, host: Host, state: State, record: Record) -> None:
        self.record = record
        self.swarm_id = SwarmId.parse(record.id)
        self.key = key_of(self.swarm_id)
        self.progress = Progress(phase="connecting")
        self.error: SncpeerError | None = None
        self.stalled_since: float | None = None
        self._host = host
        self._state = state
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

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
        try:
            while True:
                manifest = await asyncio.to_thread(self._state.manifest, self.swarm_id)
                try:
                    await self._take_part(manifest)
                except _GiveWay:
                    self.stalled_since = None
        except Exception as error:
            # One swarm's failure, even by a bug, must not take the others with it.
            expected = isinstance(error, SncpeerError)
            self.error = error if isinstance(error, SncpeerError) else SncpeerError(repr(error))
            self.progress = replace(self.progress, phase="failed", peers=0, stall="")
            facts = {"swarm": self.key, "reason": str(self.error)}
            log.error("swarm failed", extra=facts, exc_info=not expected)

    async def _take_part(self, manifest: Manifest | None) -> None:
        path = Path(self.record.path)
        if self.record.complete and manifest:
            # No need to hash it all again: each segment is verified before it is sent.
            source = Source(path, manifest, [])
            await asyncio.to_thread(source.read_segment, 0)  # a loss should show at once
            async with offer(self._host, source, self.swarm_id) as session:
                await serve(session, self._report)
        await Fetch(
            self.swarm_id,
            path,
            force=self.record.force,
            linger=math.inf,
            timeout=None,
            report=self._report,
            completed=self._completed,
            manifest=manifest,
            learnt=self._learnt,
        ).run(self._host)

    def _report(self, progress: Progress) -> None:
        self.progress, now = progress, asyncio.get_running_loop().time()
        self.stalled_since = (self.stalled_since or now) if progress.stall else None
        patient = now - (self.stalled_since or now) < _PATIENCE_SECONDS
        if progress.phase == "fetching" and self._host.crowded and not patient:
            raise _GiveWay

    async def _learnt(self, manifest: Manifest) -> None:
        await self._keep(self._state.save_manifest, manifest)

    async def _completed(self, result: Result) -> None:
        record = Record(id=self.record.id, path=str(result.path), complete=True)
        await self._keep(self._state.save, record)
        self.record = record
        self.progress = replace(
            self.progress, phase="serving", done=result.bytes, total=result.bytes
        )
        log.info("fetched", extra={"swarm": self.key, "path": record.path})

    async def _keep(self, save: Any, value: Manifest | Record) -> None:
        # `blocking` outwaits a cancellation, so that a removed swarm is never written back.
        await blocking(lambda _: save(self.key, value), lambda *_: None, 1.0)
