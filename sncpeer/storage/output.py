"""Where the result goes, and what may happen to whatever is there already.

An existing folder that the user names is the place for the result, and is never itself replaced.
The one exception replaces nothing either: a folder that verifies as the content is the result.
"""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sncpeer import mounts
from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import DIGEST_BYTES, Manifest
from sncpeer.storage import listing, system
from sncpeer.storage.content import READ, Content, Progress
from sncpeer.storage.hashing import hash_blocks
from sncpeer.storage.partial import Partial
from sncpeer.storage.rival import InTheWay
from sncpeer.text import format_bytes, printable


class Found(NamedTuple):
    path: Path  # the result's, absolute
    identity: tuple[int, int] | None  # of what had that name before it was looked at
    is_copy: bool

    def has_changed(self) -> bool:
        return _identity(self.path) != self.identity


def locate(manifest: Manifest, output: Path | None, progress: Progress) -> Found:
    with system.explained("use", output or Path()):
        path = (output or Path()).absolute()
        identity = _identity(path)
        is_place = path.is_dir()
    if is_place:
        # Any empty folder would pass for a copy of an empty folder.
        if output is not None and len(manifest.tree) > 1 and _is_copy(manifest, path, progress):
            return Found(path, identity, True)
        path /= os.fsdecode(manifest.name)
        identity = _identity(path)
    elif path.name == "..":
        raise DiskError(f"the folder {printable(path)} does not exist; check the path")
    return Found(path, identity, _is_copy(manifest, path, progress))


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.lstat()
        return status.st_ino, status.st_size
    return None


def _is_copy(manifest: Manifest, path: Path, progress: Progress) -> bool:
    def compare(block: int, digest: bytes) -> None:
        if not manifest.block_digests.startswith(digest, block * DIGEST_BYTES):
            raise IntegrityError

    try:
        if not listing.is_content(path.stat()):
            return False
        root = os.open(path, READ)
    except OSError:
        return False
    with system.closing(root):
        content = Content(manifest.tree, root, path)
        try:
            if not listing.has_shape(content, lambda: progress(0, manifest.layout.size)):
                return False
            hash_blocks(content, manifest.layout, compare, progress)
        except (DiskError, IntegrityError):
            return False  # what cannot be read to the end is no copy
    return True


def check_vacant(manifest: Manifest, path: Path, force: bool) -> os.stat_result | None:
    """Refuse a path that is taken, or return what `force` allows to be replaced there."""
    with system.explained("use", path):
        try:
            status = path.lstat()
        except FileNotFoundError:
            return None
    shown = printable(path)
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise InTheWay(f"{shown} is a pipe, socket or device; choose a file with -o")
    if stat.S_ISDIR(status.st_mode) and not manifest.is_folder:
        raise InTheWay(f"{shown} is a folder and the content is a file; choose a name with -o")
    if not force:
        raise InTheWay(
            f"{shown} exists and is different; replace it with --force, or choose a name with -o"
        )
    return status


def check_replaceable(partial: Partial, status: os.stat_result) -> None:
    """Refuse now what the rename at the end would refuse."""
    if reason := _immovable(partial, status):
        raise InTheWay(
            f"{printable(partial.output)} cannot be replaced, as {reason}; "
            "remove it first, or choose a name with -o"
        )


def _immovable(partial: Partial, status: os.stat_result) -> str:
    path, is_folder = partial.output, stat.S_ISDIR(status.st_mode)
    real = Path(os.path.realpath(path.parent), path.name)
    # Removing an old folder would also empty whatever is mounted inside it.
    for point in {each.point for each in mounts.table() if each.point.is_relative_to(real)}:
        if (mount := mounts.mount_of(point)) and mount.point == point:  # else it is covered
            return f"{'it' if point == real else printable(point)} is a mount point"
    around = mounts.mount_of(path.parent)
    if around is None and is_folder and os.path.ismount(path):
        return "it is a mount point"
    with system.explained("use", path):
        parent = path.parent.stat()
    if parent.st_mode & stat.S_ISVTX and os.geteuid() not in (0, parent.st_uid, status.st_uid):
        return "it is another user's"
    if is_folder and not os.access(path, os.W_OK):
        return "it is read-only"
    if is_folder and around and around.kind == "overlay":
        # No folder can be renamed onto a full one, but overlayfs gives its own objection first.
        with system.explained("create", partial.replaced):
            (partial.replaced / "full").mkdir(parents=True)
        try:
            os.rename(path, partial.replaced)
        except OSError as error:
            partial.discard(partial.replaced)
            if error.errno == errno.EXDEV:
                return "it comes from a lower layer of an overlay, such as a container's image"
    return ""


def check_space(path: Path, needed_bytes: int, needed_entries: int) -> None:
    """Refuse what cannot fit. A file system that gives no figures, or -1, is given the benefit."""
    try:
        disk = os.statvfs(path.parent)
    except OSError:
        return
    free = disk.f_bavail * disk.f_frsize
    if disk.f_blocks and 0 <= free < needed_bytes:
        raise DiskError(
            f"not enough space for {printable(path)}: it needs {format_bytes(needed_bytes)} and "
            f"{format_bytes(free)} is free; make room, or choose another disk with -o"
        )
    if disk.f_files and 0 <= disk.f_favail < needed_entries:
        raise DiskError(
            f"not enough inodes for {printable(path)}: it needs {needed_entries:,} and "
            f"{disk.f_favail:,} are free; make room, or choose another disk with -o"
        )


def publish(
    manifest: Manifest, partial: Partial, force: bool, agreed: os.stat_result | None
) -> None:
    """Give the content its name. `agreed` is what was there when the fetch began."""
    path = partial.output
    with system.explained("create", path):
        try:
            system.rename_new(partial.content, path)
        except FileExistsError:
            found = path.lstat()
            is_folder = stat.S_ISDIR(found.st_mode)
            # Nobody agreed to lose a folder that was made after the fetch began.
            was_there = agreed and stat.S_ISDIR(agreed.st_mode) and os.path.samestat(agreed, found)
            if not force or (is_folder and not was_there):
                if _is_copy(manifest, path, lambda *_: None):
                    return  # another fetch was first
                raise InTheWay(
                    f"{printable(path)} appeared during the fetch; "
                    "move it away and run the same command again, which will transfer nothing"
                ) from None
            if is_folder or partial.content.is_dir():
                system.rename_over(partial.content, path, partial.replaced)
            else:
                os.replace(partial.content, path)
    system.sync_folder(path.parent)
