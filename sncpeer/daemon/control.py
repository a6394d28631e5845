"""The control socket's server. It speaks lines of JSON, and only to the `sncpeer` command."""

import asyncio
import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from msgspec import Struct, ValidationError, convert, structs

from sncpeer import errors, limits
from sncpeer.daemon.socket_path import SOCKET_NAME, socket_path
from sncpeer.daemon.state import Record
from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.daemon.swarms import Swarms
from sncpeer.errors import NetworkError, SncpeerError, UsageError
from sncpeer.node.rollout.delivery import FetchRequest
from sncpeer.node.rollout.inspection import too_late
from sncpeer.node.tasks import in_thread
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, Progress
from sncpeer.protocol.swarm_id import key_of, parse_id
from sncpeer.storage import system
from sncpeer.text import printable

_DELIVERY = ("id", "force", "exact", "reuse", "only", "hook")
_UNKNOWN = "the daemon does not know this request; restart it after an upgrade"


class _Publish(Struct):
    code: str | None = None
    archive: bool = False
    exclude: tuple[str, ...] = ()
    channel: str | None = None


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

    def report(progress: Progress) -> None:
        if not writer.transport.get_write_buffer_size():
            reply(progress=asdict(progress))

    try:
        try:
            async with asyncio.timeout(limits.CLIENT_SECONDS):
                request = json.loads(await reader.readline())
        except (ValueError, RecursionError):
            request = None
        reply(result=await _act(swarms, request, report))
    except ValidationError:
        reply(error=_UNKNOWN, kind=UsageError.__name__)
    except SncpeerError as error:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        reply(error=str(error), kind=kind.__name__)


async def _act(swarms: Swarms, request: Any, report: OnProgress) -> object:
    match request:
        case {"do": "status"}:
            return {
                "listen": str(swarms.host.bound),
                "swarms": [swarm.status() for swarm in swarms.by_key.values()],
            }
        case {"do": "seed" | "seed with", "path": str(path), **rest}:
            arguments = structs.asdict(convert(rest, _Publish))
            offer = await swarms.seed(path, report, **arguments)
            return {
                "id": offer.id.encode(),
                "key": key_of(offer.id),
                "skipped": [(printable(path), why) for path, why in offer.source.skipped],
                "warnings": offer.source.warnings,
            }
        case {"do": "fetch" | "fetch with", "output": str(path)}:
            fields = {name: request[name] for name in _DELIVERY if name in request}
            record = convert(fields | {"path": path, "fetched": True}, Record)
            destination, follow = record.destination(), bool(request.get("follow"))
            FetchRequest(
                id=parse_id(record.id), destination=destination, hook=record.hook, follow=follow
            )
            await in_thread(destination.check)
            swarm = await swarms.fetch(record)
            if isinstance(patience := request.get("wait"), int | float):
                swarm = await _wait(lambda: swarms.by_key.get(swarm.key), 0, patience, report)
            return swarm.status()
        case {"do": "until", "key": str(key), "peers": int(peers), "wait": int() | float() as wait}:
            await _wait(lambda: swarms.by_key.get(key), peers, wait, report)
            return {}
        case {"do": "remove", "id": str(text)}:
            return await _act(swarms, {"do": "remove", "key": key_of(parse_id(text))}, report)
        case {"do": "remove", "key": str(key)}:
            await swarms.remove(key)
            return {"key": key}
    raise UsageError(_UNKNOWN)


async def _wait(
    find: Callable[[], DaemonSwarm | None], peers: int, patience: float, report: OnProgress
) -> DaemonSwarm:
    """Until so many peers have finished or, for 0, until the daemon itself has."""
    now = asyncio.get_running_loop().time
    seen, moved_at = None, now()
    while swarm := find():
        progress, fleet = swarm.progress, swarm.fleet()
        if swarm.error:
            raise swarm.error.with_traceback(None)
        is_served = swarm.record.complete and progress.phase == "serving"
        if fleet.finished >= peers if peers else is_served:
            return swarm
        report(progress)
        state = fleet if peers else (progress.phase, progress.done)
        if state != seen or progress.phase == "syncing":
            seen, moved_at = state, now()
        elif now() - moved_at > patience:
            if peers:
                raise too_late(fleet, peers, patience, is_idle=True)
            raise NetworkError(
                f"no progress for {patience:g} s: {progress.stall or f'still {progress.phase}'}; "
                "the daemon goes on trying until you remove the swarm"
            )
        await asyncio.sleep(REPORT_SECONDS)
    raise UsageError("the swarm was removed in the meantime; add it again")
