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

from sncpeer import errors, limits
from sncpeer.daemon.entry import Entry
from sncpeer.daemon.place import SOCKET_NAME, socket_path
from sncpeer.daemon.state import key_of
from sncpeer.daemon.swarms import Swarms
from sncpeer.errors import NetworkError, SncpeerError, UsageError
from sncpeer.node.progress import REPORT_SECONDS, OnProgress, Progress
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage import system
from sncpeer.text import printable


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
    except SncpeerError as error:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        reply(error=str(error), kind=kind.__name__)


async def _act(swarms: Swarms, request: object, report: OnProgress) -> object:
    match request:
        case {"do": "status"}:
            return {
                "listen": str(swarms.host.bound),
                "swarms": [entry.status() for entry in swarms.entries.values()],
            }
        case {"do": "seed", "path": str(path), "code": str() | None as code}:
            source, text = await swarms.seed(path, code, report)
            return {"id": text, "skipped": [(printable(p), why) for p, why in source.skipped]}
        case {
            "do": "fetch",
            "id": str(text),
            "output": str(output),
            "force": bool(force),
            "wait": None | int() | float() as patience,
        }:
            entry = await swarms.fetch(text, output, force)
            if patience is not None:
                entry = await _wait(lambda: swarms.entries.get(entry.key), patience, report)
            return entry.status()
        case {"do": "remove", "id": str(text)}:
            return await _act(swarms, {"do": "remove", "key": key_of(SwarmId.parse(text))}, report)
        case {"do": "remove", "key": str(key)}:
            await swarms.remove(key)
            return {"key": key}
    raise UsageError("the daemon does not know this request; restart it after an upgrade")


async def _wait(find: Callable[[], Entry | None], patience: float, report: OnProgress) -> Entry:
    now = asyncio.get_running_loop().time
    seen, moved_at = None, now()
    while entry := find():
        progress = entry.progress
        if entry.error:
            raise entry.error.with_traceback(None)
        if entry.record.complete and progress.phase == "serving":
            return entry
        report(progress)
        if progress.phase == "syncing" or seen != (progress.phase, progress.done):
            seen, moved_at = (progress.phase, progress.done), now()
        elif now() - moved_at > patience:
            raise NetworkError(
                f"no progress for {patience:g} s: {progress.stall or f'still {progress.phase}'}; "
                "the daemon goes on trying until you remove the swarm"
            )
        await asyncio.sleep(REPORT_SECONDS)
    raise UsageError("the swarm was removed before it was complete; add it again")
