"""The daemon's set of swarms. A change is on disk before it is acknowledged."""

import asyncio
import gc
import logging
import os
from pathlib import Path
from typing import Any

from sncpeer import limits
from sncpeer.daemon import replacements
from sncpeer.daemon.state import Record, SavedSwarms
from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.errors import DiskError, UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.rollout.seed import HashedContent, hash_content, publish
from sncpeer.node.tasks import STOP_SECONDS, Tasks, in_thread
from sncpeer.node.transfer.progress import OnProgress, Progress
from sncpeer.protocol.swarm_id import key_of, parse_id
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


class Swarms:
    def __init__(self, host: Host, state: SavedSwarms) -> None:
        self.host = host
        self.by_key: dict[str, DaemonSwarm] = {}
        self._state = state
        self._changing = asyncio.Lock()
        self._tasks = Tasks(lambda error: log.error("a swarm was not retired", exc_info=error))

    async def restore(self) -> None:
        for record in await asyncio.to_thread(self._state.records):
            self._start(record)
        self._tasks.start(replacements.watch(self.by_key.values, self._tasks))

    async def stop(self) -> None:
        await asyncio.gather(self._tasks.stop(), *(swarm.stop() for swarm in self.by_key.values()))

    async def seed(self, path: str, report: OnProgress, **arguments: Any) -> HashedContent:
        """The arguments are those of `hash_content`."""
        offer = await hash_content(self.host, Path(path), report, **arguments)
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
        for swarm in list(self.by_key.values()):
            if swarm is not added and swarm.record.path == record.path:
                await swarm.examine(is_superseded=True, progress=checking)
        return offer

    async def fetch(self, record: Record) -> DaemonSwarm:
        """Adding a swarm again changes nothing, unless it has failed or is asked for anew."""
        async with self._changing:
            key = key_of(parse_id(record.id))
            swarm = self.by_key.get(key)
            if swarm and not swarm.error:
                old, there = swarm.record, Path(swarm.record.path)
                place = there.parent if old.complete and not record.exact else there
                if Path(record.path) not in (there, place):
                    raise UsageError(
                        f"this swarm is here already, at {printable(there)}; remove it first"
                    )
                is_same = (old.only, old.hook) == (record.only, record.hook)
                is_same &= not (swarm.follows and record.force != old.force)
                if old == record or (is_same and old.complete and await _is_there(there)):
                    return swarm
            await self._make_room(key)
            await asyncio.to_thread(self._state.save, key, record)
            return self._added(key, record)

    async def remove(self, key: str) -> None:
        async with self._changing:
            if key not in self.by_key:
                raise UsageError("the daemon has no such swarm; see `sncpeer status`")
            await self._remove(key)
        log.info("removed", extra={"swarm": key})

    async def retire(self, swarm: DaemonSwarm, reason: str) -> None:
        async def remove() -> None:
            async with self._changing:
                if self.by_key.get(swarm.key) is swarm:
                    await self._remove(swarm.key)
                    facts = {"swarm": swarm.key, "path": swarm.record.path, "reason": reason}
                    log.info("retired", extra=facts)

        await asyncio.wait([self._tasks.start(remove())])

    async def retire_replaced(self, swarm: DaemonSwarm, path: Path) -> None:
        for other in list(self.by_key.values()):
            is_inside = Path(other.record.path).is_relative_to(path)
            if other is not swarm and other.record.complete and is_inside:
                await self.retire(other, "it was replaced on disk")

    async def _remove(self, key: str) -> None:
        await self.by_key[key].stop()
        del self.by_key[key]
        await asyncio.to_thread(self._state.forget, key)
        gc.collect()  # a swarm's parts refer to each other, and an idle daemon never collects

    async def _make_room(self, key: str) -> None:
        if key in self.by_key:
            await self.by_key[key].stop()
            del self.by_key[key]
        elif len(self.by_key) >= limits.MAX_SWARMS:
            raise UsageError(f"the daemon has {limits.MAX_SWARMS} swarms already; remove some")

    def _added(self, key: str, record: Record) -> DaemonSwarm:
        log.info("added", extra={"swarm": key, "path": record.path})
        return self._start(record)

    def _start(self, record: Record) -> DaemonSwarm:
        swarm = DaemonSwarm(self.host, self._state, self, record)
        self.by_key[swarm.key] = swarm
        return swarm


async def _is_there(path: Path) -> bool:
    """Bounded, because every other change waits meanwhile."""
    try:
        return await asyncio.wait_for(in_thread(lambda: os.path.exists(path)), STOP_SECONDS)
    except TimeoutError:
        raise DiskError(f"the disk of {printable(path)} does not answer; check that disk") from None
