"""The daemon's set of swarms. A change is on disk before it is acknowledged."""

import asyncio
import logging
import os
from functools import partial
from pathlib import Path

from sncpeer import limits
from sncpeer.daemon import replacements
from sncpeer.daemon.state import Record, SavedSwarms
from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.errors import DiskError, UsageError
from sncpeer.fleet.channel_state import Publication
from sncpeer.node.links.host import Host
from sncpeer.node.rollout.hooks import has_failed
from sncpeer.node.rollout.seed import HashedContent, SeedRequest, hash_content, publish, remarks
from sncpeer.node.tasks import STOP_SECONDS, Tasks, in_thread
from sncpeer.node.transfer.progress import OnProgress, Progress, named
from sncpeer.node.transfer.source_access import SourceAccess
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.swarm_id import key_of, parse_id
from sncpeer.remote.url import parse_url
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

    async def seed(
        self, path: str, url: str, request: SeedRequest, report: OnProgress
    ) -> tuple[HashedContent, list[str]]:
        """A path or a URL. Also returns what the publisher may not have meant."""
        offer = await hash_content(
            self.host, parse_url(url) if url else Path(path), request, report
        )
        record = Record(
            id=offer.id.encode(),
            path=str(offer.source.path),
            complete=True,
            published="" if offer.id is offer.swarm_id else offer.swarm_id.encode(),
            zero_bytes=offer.source.zero_bytes,
            base=str(offer.source.base.path) if offer.source.base else "",
            exclude=tuple(request.exclude),
            url=url,
            code=request.code if url else None,
        )
        record = record if url else await in_thread(record.identified)
        async with self._changing:
            key = key_of(offer.id)
            await self._make_room(key)
            await asyncio.to_thread(self._state.save_manifest, key, offer.source.manifest)
            await asyncio.to_thread(self._state.save, key, record)
            # Only now would a restart serve what it announces.
            publication = await in_thread(partial(publish, offer, request))
            lines = await in_thread(partial(remarks, offer, publication)) if publication else []
            for other in [e for e in self.by_key.values() if url and e.record.path == record.path]:
                await self._remove(other.key)  # an earlier version, whose copy this will replace
            added = self._added(key, record, publication, offer.access)

        def checking(done: int, total: int) -> None:
            report(Progress(phase="checking", done=done, total=total))

        # The same path may be served in several ways, but not as it once was.
        for swarm in list(self.by_key.values()):
            if swarm is not added and swarm.record.path == record.path:
                await swarm.examine(is_superseded=True, progress=checking)
        return offer, lines

    async def fetch(
        self, record: Record, access: SourceAccess | None, manifest: Manifest | None
    ) -> DaemonSwarm:
        """Adding a swarm again changes nothing, unless it has failed or is asked for anew."""
        async with self._changing:
            key = key_of(parse_id(record.id))
            swarm = self.by_key.get(key)
            if swarm:
                old, there = swarm.record, Path(swarm.record.path)
                place = there.parent if old.complete and not record.exact else there
                is_here = Path(record.path) in (there, place) or (record.hf_cache and old.hf_cache)
                if not (is_here or swarm.error):
                    raise UsageError(
                        f"this swarm is here already, at {printable(there)}; remove it first"
                    )
                record = record.with_flags_of(old) if is_here else record
                is_same = (old.only, old.hook, old.keep) == (record.only, record.hook, record.keep)
                is_same &= not (swarm.follows and record.force != old.force)
                is_same &= (old.sha256, old.hf_cache) == (record.sha256, record.hf_cache)
                is_new = bool(record.url) and old.id != record.id  # the source's version
                is_same &= not is_new
                if is_new and is_here and old.complete and not (record.force or record.hf_cache):
                    raise UsageError(
                        f"the source has a new version; add --force to replace {printable(there)}"
                    )
                is_well = not (swarm.error or has_failed(swarm.progress.hook))
                if is_well and (
                    old == record or (is_same and old.complete and await _is_there(there))
                ):
                    return swarm
            await self._make_room(key)
            if manifest:
                await asyncio.to_thread(self._state.save_manifest, key, manifest)
            await asyncio.to_thread(self._state.save, key, record)
            return self._added(key, record, None, access)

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
        self.host.collect_soon()

    async def _make_room(self, key: str) -> None:
        if key in self.by_key:
            await self.by_key[key].stop()
            del self.by_key[key]
        elif len(self.by_key) >= limits.MAX_SWARMS:
            raise UsageError(f"the daemon has {limits.MAX_SWARMS} swarms already; remove some")

    def _added(
        self, key: str, record: Record, publication: Publication | None, access: SourceAccess | None
    ) -> DaemonSwarm:
        history = publication.history if publication else None
        facts = named(history, history.newest) if history else {}
        log.info("added", extra={"swarm": key, "path": record.path, **facts})
        return self._start(record, publication, access)

    def _start(
        self,
        record: Record,
        publication: Publication | None = None,
        access: SourceAccess | None = None,
    ) -> DaemonSwarm:
        swarm = DaemonSwarm(self.host, self._state, self, record, publication, access)
        self.by_key[swarm.key] = swarm
        return swarm


async def _is_there(path: Path) -> bool:
    """Bounded, because every other change waits meanwhile."""
    try:
        return await asyncio.wait_for(in_thread(lambda: os.path.exists(path)), STOP_SECONDS)
    except TimeoutError:
        raise DiskError(f"the disk of {printable(path)} does not answer; check that disk") from None
