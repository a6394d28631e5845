"""Noticing that a swarm's file or folder has been replaced on disk, or changed."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from sncpeer.daemon.entry import Entry
from sncpeer.node.tasks import Tasks, in_thread

_LOOK_SECONDS = 2.0


async def watch(entries: Callable[[], Iterable[Entry]], tasks: Tasks) -> None:
    """Each disk is looked at by a thread of its own, so one that hangs holds up no other."""
    looks: dict[int, asyncio.Task[None]] = {}
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        disks: defaultdict[int, list[Entry]] = defaultdict(list)
        for entry in entries():
            if entry.record.inode and not entry.is_doubted:
                disks[entry.record.device].append(entry)
        looks = {device: look for device, look in looks.items() if not look.done()}
        for device in disks.keys() - looks.keys():
            looks[device] = tasks.start(_look(disks[device], tasks))


async def _look(entries: list[Entry], tasks: Tasks) -> None:
    for entry in await in_thread(partial(_swapped, entries)):
        tasks.start(entry.examine())


def _swapped(entries: list[Entry]) -> list[Entry]:
    """A path that is missing, or on another device, may be a disk that will come back."""
    swapped = []
    for entry in entries:
        with suppress(OSError):
            record = entry.record
            status = os.stat(record.path)
            is_same = (status.st_ino, status.st_ctime_ns) == (record.inode, record.changed_at)
            if status.st_dev == record.device and not is_same:
                swapped.append(entry)
    return swapped
