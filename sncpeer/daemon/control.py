"""The control socket's server. It speaks lines of JSON, and only to the `sncpeer` command."""

import asyncio
import json
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

from msgspec import ValidationError, convert, structs

from sncpeer import errors, limits
from sncpeer.daemon.socket_path import SOCKET_NAME, socket_path
from sncpeer.daemon.state import Record
from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.daemon.swarms import Swarms
from sncpeer.errors import NetworkError, SncpeerError, UsageError
from sncpeer.node.rollout.fleet_view import Goal, troubles_of
from sncpeer.node.rollout.from_url import find_swarm
from sncpeer.node.rollout.hooks import RUNNING, hook_error
from sncpeer.node.rollout.seed import SeedRequest
from sncpeer.node.tasks import in_thread
from sncpeer.node.transfer.progress import REPORT_SECONDS, Progress
from sncpeer.protocol.swarm_id import key_of, parse_id
from sncpeer.storage import system
from sncpeer.text import printable

_DELIVERY = ("id", "force", "exact", "reuse", "only", "hook", "keep", "url", "sha256", "hf_cache")
_UNKNOWN = "the daemon does not know this request; restart it after an upgrade"


class _Report(Protocol):
    def __call__(self, progress: Progress, troubles: Sequence[str] = ()) -> None: ...


@contextmanager
def listen(home: Path) -> Iterator[socket.socket]:
    """The caller holds the daemon's lock, so a socket that is there already is stale."""
    path = home / SOCKET_NAME
    # The name stays good throughout: from Python 3.13 on, a server looks its socket up by it.
    with socket.socket(socket.AF_UNIX) as sock, socket_path(home) as name:
        with system.explained("create", path):
            path.unlink(missing_ok=True)
            sock.bind(name)
            os.chmod(path, 0o600)  # before anybody can connect
            sock.listen(limits.MAX_CLIENTS)
        try:
            yield sock
        finally:
            path.unlink(missing_ok=True)


async def handle(
    swarms: Swarms, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    def reply(**fields: Any) -> None:
        if reader.at_eof() or writer.is_closing():
            raise ConnectionError("the client has left")
        writer.write(json.dumps(fields).encode() + b"\n")

    def report(progress: Progress, troubles: Sequence[str] = ()) -> None:
        if not writer.transport.get_write_buffer_size():
            reply(progress=asdict(progress) | {"troubles": troubles})

    try:
        try:
            async with asyncio.timeout(limits.CLIENT_SECONDS):
                request = json.loads(await reader.readline())
        except (ValueError, RecursionError):
            request = None
        reply(result=await _act(swarms, request, report))
    except ValidationError as error:
        cause = error.__cause__  # a request's own check, or none if its shape is wrong
        reply(
            error=str(cause) if isinstance(cause, UsageError) else _UNKNOWN,
            kind=UsageError.__name__,
        )
    except SncpeerError as error:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        reply(error=str(error), kind=kind.__name__)


async def _act(swarms: Swarms, request: Any, report: _Report) -> object:
    match request:
        case {"do": "status"}:
            return {
                "listen": str(swarms.host.bound),
                "swarms": [swarm.status() for swarm in swarms.by_key.values()],
            }
        case {"do": "seed" | "seed with" | "seed 3", **rest}:
            url, path = (convert(rest.get(name, ""), str) for name in ("url", "path"))
            if not (url or path):
                raise UsageError(_UNKNOWN)
            offer, remarks = await swarms.seed(path, url, convert(rest, SeedRequest), report)
            if not url:
                await _until_served(
                    swarms, key_of(offer.id), limits.CLIENT_SECONDS, lambda *_: None
                )
            return {
                "id": offer.id.encode(),
                "key": key_of(offer.id),
                "skipped": [(printable(path), why) for path, why in offer.source.skipped],
                "warnings": [*offer.source.warnings, *remarks],
            }
        case {"do": "fetch" | "fetch with" | "fetch 3", "output": str(path)}:
            fields = {name: request[name] for name in _DELIVERY if name in request}
            record = convert(fields | {"path": path, "fetched": True}, Record)
            access, manifest = record.access(), None
            await in_thread(record.request(bool(request.get("follow")), access).destination.check)
            if access:
                timeout = convert(request.get("timeout"), float)
                swarm_id, manifest = await find_swarm(swarms.host, access, timeout, report)
                record = structs.replace(record, id=swarm_id.encode())
            swarm = await swarms.fetch(record, access, manifest)
            if isinstance(patience := request.get("wait"), int | float):
                swarm = await _until_served(swarms, swarm.key, patience, report)
            return swarm.status()
        case {"do": "until" | "until 3", "key": str(key), "peers": int(peers)}:
            goal = Goal(peers, bool(request.get("healthy")))
            await _until_reached(swarms, key, goal, convert(request.get("wait"), float), report)
            return {}
        case {"do": "remove", "id": str(text)}:
            return await _act(swarms, {"do": "remove", "key": key_of(parse_id(text))}, report)
        case {"do": "remove", "key": str(key)}:
            await swarms.remove(key)
            return {"key": key}
    raise UsageError(_UNKNOWN)


def _working(swarms: Swarms, key: str) -> DaemonSwarm:
    if not (swarm := swarms.by_key.get(key)):
        raise UsageError("the swarm was removed in the meantime; add it again")
    if swarm.error:
        raise swarm.error.with_traceback(None)
    return swarm


async def _until_served(swarms: Swarms, key: str, patience: float, report: _Report) -> DaemonSwarm:
    """Until the daemon has the result, and its hook has ended."""
    now = asyncio.get_running_loop().time
    best, moved_at, pause = dict[str, int](), now(), REPORT_SECONDS / 32
    while not (swarm := _working(swarms, key)).is_served or swarm.progress.hook == RUNNING:
        report(progress := swarm.progress)
        # A sync and a hook have their own time-outs.
        is_busy = progress.phase == "syncing" or progress.hook == RUNNING
        if is_busy or progress.done > best.get(progress.phase, -1):
            best[progress.phase], moved_at = progress.done, now()
        elif now() - moved_at > patience:
            raise NetworkError(
                f"no progress for {patience:g} s: {progress.stall or f'still {progress.phase}'}; "
                "the daemon goes on trying until you remove the swarm"
            )
        await asyncio.sleep(pause)
        pause = min(2 * pause, REPORT_SECONDS)
    if swarm.progress.hook:
        raise hook_error(swarm.progress.hook)
    return swarm


async def _until_reached(
    swarms: Swarms, key: str, goal: Goal, patience: float, report: _Report
) -> None:
    now, swarm = swarms.host.clock.now, _working(swarms, key)
    while True:
        if (latest := _working(swarms, key)).record.published != swarm.record.published:
            raise UsageError("another version was added in the meantime; wait for that one")
        report(latest.progress, troubles_of(fleet := latest.fleet()))
        if latest.is_reached(goal):
            return
        if goal.idle_seconds(now()) > patience:
            raise goal.too_late(fleet, patience, is_idle=True)
        await asyncio.sleep(REPORT_SECONDS)
