"""Noticing that a path's disk has been unmounted. Going on would fill the one beneath it."""

from pathlib import Path

from sncpeer import mounts
from sncpeer.errors import DiskError
from sncpeer.node.tasks import in_thread
from sncpeer.text import printable


class MountGuard:
    def __init__(self) -> None:
        self._point: Path | None = None  # where the path's file system was mounted at the last look

    async def check(self, path: Path) -> None:
        mount = await in_thread(lambda: mounts.mount_above(path))
        point = mount.point if mount else None
        if self._point and point and point in self._point.parents:
            raise DiskError(f"{printable(self._point)} is no longer mounted; mount it again")
        self._point = point
