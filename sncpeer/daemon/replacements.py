"""Noticing that a swarm's file or folder has been replaced on disk, or changed."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from sncpeer.daemon.swarm import DaemonSwarm
from sncpeer.node.tasks import Tasks, in_thread

_LOOK_SECONDS = 2.0


async def watch(swarms: Callable[[], Iterable[DaemonSwarm]], tasks: Tasks) -> None:
    """Each disk is looked at by a thread of its own, so one that hangs holds up no other."""
    looks: dict[int, asyncio.Task[None]] = {}
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        disks: defaultdict[int, list[DaemonSwarm]] = defaultdict(list)
        for swarm in swarms():
            if swarm.record.inode and not swarm.is_being_verified:
                disks[swarm.record.device].append(swarm)
        looks = {device: look for device, look in looks.items() if not look.done()}
        for device in disks.keys() - looks.keys():
            looks[device] = tasks.start(_look(disks[device], tasks))


async def _look(swarms: list[DaemonSwarm], tasks: Tasks) -> None:
    for swarm in await in_thread(partial(_swapped, swarms)):
        tasks.start(swarm.examine())


def _swapped(swarms: list[DaemonSwarm]) -> list[DaemonSwarm]:
    """A path that is missing may be on a disk that will come back, so it only fails the swarm."""
    swapped = []
    for swarm in swarms:
        record = swarm.record
        try:
            status = os.stat(record.path)
        except OSError as error:
            swapped += [swarm] * (isinstance(error, FileNotFoundError) and not swarm.error)
            continue
        is_same = (status.st_ino, status.st_ctime_ns) == (record.inode, record.changed_at)
        if status.st_dev == record.device and not is_same:
            swapped.append(swarm)
    return swapped
