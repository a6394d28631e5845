"""Where the result goes, and what may happen to whatever is there already.

An existing folder that the user names is the place for the result, and is never itself replaced.
The one exception replaces nothing either: a folder that verifies as the content is the result.
"""

import os
import stat
from pathlib import Path

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage import listing, system
from sncpeer.storage.content import READ, Content, Progress
from sncpeer.storage.partial import Partial
from sncpeer.text import format_bytes, printable


def locate(manifest: Manifest, output: Path | None, progress: Progress) -> tuple[Path, bool]:
    """The result's absolute path, and whether a verified copy is there."""
    with system.explained("use", output or Path()):
        path = (output or Path()).absolute()
        is_place = path.is_dir()
    if is_place:
        # Any empty folder would pass for a copy of an empty folder.
        if output is not None and len(manifest.tree) > 1 and _is_copy(manifest, path, progress):
            return path, True
        path /= os.fsdecode(manifest.name)
    elif path.name == "..":
        raise DiskError(f"the folder {printable(path)} does not exist; check the path")
    return path, _is_copy(manifest, path, progress)


def _is_copy(manifest: Manifest, path: Path, progress: Progress) -> bool:
    layout = manifest.layout
    try:
        if not listing.is_content(path.stat()):
            return False
        root = os.open(path, READ)
    except OSError:
        return False
    with system.closing(root):
        content = Content(manifest.tree, root, path)
        try:
            if not listing.has_shape(content, lambda: progress(0, layout.size)):
                return False
            for block, data in content.blocks(layout, range(layout.blocks)):
                if not manifest.matches(block, data):
                    return False
                progress(layout.span(block).stop, layout.size)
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
        raise DiskError(f"{shown} is a pipe, socket or device; choose a file with -o")
    if stat.S_ISDIR(status.st_mode) and not manifest.is_folder:
        raise DiskError(f"{shown} is a folder and the content is a file; choose a name with -o")
    if not force:
        raise DiskError(
            f"{shown} exists and is different; replace it with --force, or choose a name with -o"
        )
    if os.path.ismount(path):
        raise DiskError(f"{shown} is a mount point and cannot be replaced; choose a name with -o")
    return status


def check_space(path: Path, needed_bytes: int, needed_entries: int) -> None:
    """Refuse what cannot fit. A file system that gives no figures is given the benefit."""
    try:
        disk = os.statvfs(path.parent)
    except OSError:
        return
    free = disk.f_bavail * disk.f_frsize
    if disk.f_blocks and free < needed_bytes:
        raise DiskError(
            f"not enough space for {printable(path)}: it needs {format_bytes(needed_bytes)} and "
            f"{format_bytes(free)} is free; make room, or choose another disk with -o"
        )
    if disk.f_files and disk.f_favail < needed_entries:
        raise DiskError(
            f"not enough inodes for {printable(path)}: it needs {needed_entries:,} and "
            f"{disk.f_favail:,} are free; make room, or choose another disk with -o"
        )


def publish(partial: Partial, force: bool, agreed: os.stat_result | None) -> None:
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
                raise DiskError(
                    f"{printable(path)} appeared during the fetch; "
                    "move it away and run the same command again, which will transfer nothing"
                ) from None
            if is_folder or partial.content.is_dir():
                partial.discard(partial.replaced)
                system.rename_over(partial.content, path, partial.replaced)
            else:
                os.replace(partial.content, path)
    system.sync_folder(path.parent)


def make_parents(path: Path) -> list[Path]:
    """Make the missing folders above a path, and return them, the deepest first."""
    missing = [parent for parent in path.parents if not os.path.lexists(parent)]
    with system.explained("create", path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    return missing
