"""The last steps before the content is put in place: hard links, permissions and times."""

import errno
import logging
import os
import stat

from sncpeer.protocol.names import Kind, Tree
from sncpeer.storage import system
from sncpeer.storage.read.content import READ, Content
from sncpeer.storage.write import preallocate
from sncpeer.storage.write.access import Former, ReplacedCopy, as_private, carry_over
from sncpeer.text import listed, printable

log = logging.getLogger("sncpeer.storage")
_COARSEST_NANOSECONDS = 2_000_000_000  # of any file system's times
_CANNOT = {errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EOVERFLOW}


def apply(content: Content, replaced: ReplacedCopy | None) -> None:
    """`replaced` is what the content will take the place of. Raises OSError."""
    tree, archive, is_kept, changed = content.tree, content.tree.archive, True, []
    for entry in archive.originals if archive else ():
        preallocate.make_link(content, entry)
    # Children first, as their folder may become read-only.
    for entry in reversed(range(len(tree))) if archive or replaced else ():
        try:
            if not _apply(content, entry, replaced.former(entry) if replaced else None):
                changed.append(printable(content.path_of(entry)))
        except OSError as error:
            if error.errno not in _CANNOT:
                raise
            is_kept = False
    if not is_kept:
        text = "this file system does not keep permissions or times; the bytes are unaffected"
        log.warning(text, extra={"path": printable(content.path)})
    if changed:
        log.warning(
            f"this user cannot keep the owner, group or access list of {listed(changed[::-1])}, "
            "so some who could read the old version cannot read the new; set them in an --exec"
        )


def fit(tree: Tree, entry: int, status: os.stat_result) -> bool:
    """Whether a file on disk has the attributes that an entry would get in its place."""
    if not tree.archive:
        is_executable = bool(status.st_mode & stat.S_IXUSR)
        return tree.is_folder(entry) or is_executable == (tree.kinds[entry] == Kind.EXECUTABLE)
    if tree.kinds[entry] == Kind.LINK:
        return True
    mode, late = tree.archive.modes.item(entry), status.st_mtime_ns - tree.archive.times.item(entry)
    modes = (mode, as_private(_usable(tree, entry, mode), status.st_mode))
    # A folder's time changes whenever a file comes and goes.
    on_time = tree.is_folder(entry) or abs(late) < _COARSEST_NANOSECONDS
    return on_time and status.st_mode & 0o1777 in modes


def _apply(content: Content, entry: int, former: Former | None) -> bool:
    """Returns whether all who could use the former file can use this one."""
    tree, archive, is_same = content.tree, content.tree.archive, True
    time = archive.times.item(entry) if archive else 0
    if tree.kinds[entry] == Kind.LINK:
        os.utime(tree.path(entry), ns=(time, time), dir_fd=content.root, follow_symlinks=False)
        return True
    if not (archive or former):
        return True
    with system.closing(content.open(entry, READ | os.O_NOFOLLOW)) as file:
        status = os.fstat(file)
        mode = stat.S_IMODE(status.st_mode)
        if archive:
            # Of a file with several names, a later one may have been made private already.
            is_made = status.st_nlink > 1 and status.st_mtime_ns == time
            wanted = _usable(tree, entry, archive.modes.item(tree.original(entry)))
            mode = as_private(wanted, mode) if is_made and not tree.is_folder(entry) else wanted
        if former:
            mode, is_same = carry_over(former, file, mode, is_given=archive is not None)
        if mode != stat.S_IMODE(os.fstat(file).st_mode):
            os.fchmod(file, mode)
        if archive:
            os.utime(file, ns=(time, time))
    return is_same


def _usable(tree: Tree, entry: int, mode: int) -> int:
    """The owner must be able to read what it serves, and to rename the whole."""
    if not tree.is_folder(entry):
        return mode | stat.S_IRUSR
    return mode | (stat.S_IRUSR | stat.S_IXUSR if entry else stat.S_IRWXU)
