"""The daemon's set of swarms. A change is on disk before it is acknowledged."""

import asyncio
import gc
import logging
import os
from pathlib import Path

from sncpeer import limits
from sncpeer.daemon.entry import Entry
from sncpeer.daemon.state import Record, State, key_of
from sncpeer.errors import DiskError, UsageError
from sncpeer.node.host import Host
from sncpeer.node.progress import OnProgress
from sncpeer.node.seeding import hash_content
from sncpeer.node.tasks import STOP_SECONDS, in_thread
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.source import Source
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


class Swarms:
    def __init__(self, host: Host, state: State) -> None:
        self.host = host
        self.entries: dict[str, Entry] = {}
        self._state = state
        self._changing = asyncio.Lock()

    async def restore(self) -> None:
        for record in await asyncio.to_thread(self._state.records):
            self._start(record)

    async def stop(self) -> None:
        await asyncio.gather(*(entry.stop() for entry in self.entries.values()))

    async def seed(self, path: str, code: str | None, report: OnProgress) -> tuple[Source, str]:
        source, swarm_id = await hash_content(self.host, Path(path), code, report)
        record = Record(id=swarm_id.encode(), path=str(source.path), complete=True)
        async with self._changing:
            key = key_of(swarm_id)
            await self._make_room(key)
            await asyncio.to_thread(self._state.save_manifest, key, source.manifest)
            await self._add(key, record)
        return source, record.id

    async def fetch(self, text: str, output: str, force: bool) -> Entry:
        """Adding a swarm again changes nothing, unless it has failed or is asked for anew."""
        swarm_id = SwarmId.parse(text)
        record = Record(id=swarm_id.encode(), path=output, force=force)
        async with self._changing:
            key = key_of(swarm_id)
            entry = self.entries.get(key)
            if entry and not entry.error:
                there = Path(entry.record.path)
                if Path(output) not in (there, there.parent if entry.record.complete else there):
                    raise UsageError(
                        f"this swarm is here already, at {printable(there)}; remove it first"
                    )
                if entry.record == record or (entry.record.complete and await _is_there(there)):
                    return entry
            await self._make_room(key)
            return await self._add(key, record)

    async def remove(self, key: str) -> None:
        async with self._changing:
            if key not in self.entries:
                raise UsageError("the daemon has no such swarm; see `sncpeer status`")
            await self.entries[key].stop()
            del self.entries[key]
            await asyncio.to_thread(self._state.forget, key)
        gc.collect()  # a swarm's parts refer to each other, and an idle daemon never collects
        log.info("removed", extra={"swarm": key})

    async def _make_room(self, key: str) -> None:
        if key in self.entries:
            await self.entries[key].stop()
            del self.entries[key]
        elif len(self.entries) >= limits.MAX_SWARMS:
            raise UsageError(f"the daemon has {limits.MAX_SWARMS} swarms already; remove some")

    async def _add(self, key: str, record: Record) -> Entry:
        await asyncio.to_thread(self._state.save, key, record)
        log.info("added", extra={"swarm": key, "path": record.path})
        return self._start(record)

    def _start(self, record: Record) -> Entry:
        entry = Entry(self.host, self._state, record)
        self.entries[entry.key] = entry
        return entry


async def _is_there(path: Path) -> bool:
    """Bounded, because every other change waits meanwhile."""
    try:
        return await asyncio.wait_for(in_thread(lambda: os.path.exists(path)), STOP_SECONDS)
    except TimeoutError:
        raise DiskError(f"the disk of {printable(path)} does not answer; see to it") from None
