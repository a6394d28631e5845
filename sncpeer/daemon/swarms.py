"""The daemon's set of swarms. A change is on disk before it is acknowledged."""

import asyncio
import gc
import logging
import os
from pathlib import Path
from typing import Any

from sncpeer import limits
from sncpeer.daemon import replacements
from sncpeer.daemon.entry import Entry
from sncpeer.daemon.state import Record, State
from sncpeer.errors import DiskError, UsageError
from sncpeer.node.host import Host
from sncpeer.node.progress import OnProgress, Progress
from sncpeer.node.seeding import Offer, hash_content, publish
from sncpeer.node.tasks import STOP_SECONDS, Tasks, in_thread
from sncpeer.protocol.swarm_id import key_of, parse_id
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


class Swarms:
    def __init__(self, host: Host, state: State) -> None:
        self.host = host
        self.entries: dict[str, Entry] = {}
        self._state = state
        self._changing = asyncio.Lock()
        self._tasks = Tasks(lambda error: log.error("a swarm was not retired", exc_info=error))

    async def restore(self) -> None:
        for record in await asyncio.to_thread(self._state.records):
            self._start(record)
        self._tasks.start(replacements.watch(self.entries.values, self._tasks))

    async def stop(self) -> None:
        await asyncio.gather(self._tasks.stop(), *(entry.stop() for entry in self.entries.values()))

    async def seed(self, path: str, report: OnProgress, **wishes: Any) -> Offer:
        """The wishes are those of `hash_content`."""
        offer = await hash_content(self.host, Path(path), report, **wishes)
        published = "" if offer.id is offer.swarm_id else offer.swarm_id.encode()
        record = Record(
            id=offer.id.encode(), path=str(offer.source.path), complete=True, published=published
        )
        record = await in_thread(record.identified)
        async with self._changing:
            key = key_of(offer.id)
            await self._make_room(key)
            await asyncio.to_thread(self._state.save_manifest, key, offer.source.manifest)
            await asyncio.to_thread(self._state.save, key, record)
            await publish(offer)  # only now would a restart serve what it announces
            added = self._added(key, record)

        def checking(done: int, total: int) -> None:
            report(Progress(phase="checking", done=done, total=total))

        # The same path may be served in several ways, but not as it once was.
        for entry in list(self.entries.values()):
            if entry is not added and entry.record.path == record.path:
                await entry.examine(is_superseded=True, progress=checking)
        return offer

    async def fetch(self, record: Record) -> Entry:
        """Adding a swarm again changes nothing, unless it has failed or is asked for anew."""
        async with self._changing:
            key = key_of(parse_id(record.id))
            entry = self.entries.get(key)
            if entry and not entry.error:
                old, there = entry.record, Path(entry.record.path)
                place = there.parent if old.complete and not record.exact else there
                if Path(record.path) not in (there, place):
                    raise UsageError(
                        f"this swarm is here already, at {printable(there)}; remove it first"
                    )
                is_same = (old.only, old.hook) == (record.only, record.hook)
                is_same &= not (entry.follows and record.force != old.force)
                if old == record or (is_same and old.complete and await _is_there(there)):
                    return entry
            await self._make_room(key)
            await asyncio.to_thread(self._state.save, key, record)
            return self._added(key, record)

    async def remove(self, key: str) -> None:
        async with self._changing:
            if key not in self.entries:
                raise UsageError("the daemon has no such swarm; see `sncpeer status`")
            await self._remove(key)
        log.info("removed", extra={"swarm": key})

    async def retire(self, entry: Entry, reason: str) -> None:
        async def remove() -> None:
            async with self._changing:
                if self.entries.get(entry.key) is entry:
                    await self._remove(entry.key)
                    facts = {"swarm": entry.key, "path": entry.record.path, "reason": reason}
                    log.info("retired", extra=facts)

        await asyncio.wait([self._tasks.start(remove())])

    async def make_way(self, entry: Entry, path: Path) -> None:
        for other in list(self.entries.values()):
            is_inside = Path(other.record.path).is_relative_to(path)
            if other is not entry and other.record.complete and is_inside:
                await self.retire(other, "it was replaced on disk")

    async def _remove(self, key: str) -> None:
        await self.entries[key].stop()
        del self.entries[key]
        await asyncio.to_thread(self._state.forget, key)
        gc.collect()  # a swarm's parts refer to each other, and an idle daemon never collects

    async def _make_room(self, key: str) -> None:
        if key in self.entries:
            await self.entries[key].stop()
            del self.entries[key]
        elif len(self.entries) >= limits.MAX_SWARMS:
            raise UsageError(f"the daemon has {limits.MAX_SWARMS} swarms already; remove some")

    def _added(self, key: str, record: Record) -> Entry:
        log.info("added", extra={"swarm": key, "path": record.path})
        return self._start(record)

    def _start(self, record: Record) -> Entry:
        entry = Entry(self.host, self._state, self, record)
        self.entries[entry.key] = entry
        return entry


async def _is_there(path: Path) -> bool:
    """Bounded, because every other change waits meanwhile."""
    try:
        return await asyncio.wait_for(in_thread(lambda: os.path.exists(path)), STOP_SECONDS)
    except TimeoutError:
        raise DiskError(f"the disk of {printable(path)} does not answer; see to it") from None
