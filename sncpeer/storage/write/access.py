"""Keeping who may use a file or folder, when a new version takes its place.

That is its owner, its group, the permissions of all but the owner, its access lists and its
security label. Where one of them cannot be kept, the new one is made more private, never less.
"""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sncpeer.protocol.names import Tree

_ACL, _DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
_LISTS = _ACL, _DEFAULT_ACL, "system.nfs4_acl"
_LABELS = "security.selinux", "security.SMACK64"
_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_EXECUTE = stat.S_IXGRP | stat.S_IXOTH


class Former(NamedTuple):
    """What is at an entry's path in the copy that is being replaced."""

    path: Path
    status: os.stat_result
    is_alike: bool  # it is of the same kind, and not reached through a link


class ReplacedCopy:
    def __init__(self, tree: Tree, path: Path) -> None:
        self._tree, self._path = tree, Path(os.path.realpath(path))
        self._folders = {0}  # whose counterparts are folders too
        for folder in tree.folders():
            if (former := self.former(folder)) and former.is_alike:
                self._folders.add(folder)

    def former(self, entry: int) -> Former | None:
        path = self._path / os.fsdecode(self._tree.path(entry))
        with suppress(OSError):
            status = path.lstat()
            is_kind = stat.S_ISDIR if self._tree.is_folder(entry) else stat.S_ISREG
            is_alike = is_kind(status.st_mode) and self._tree.parents.item(entry) in self._folders
            return Former(path, status if is_alike else path.stat(), is_alike)
        return None

    def hand_down(self, folder: int, descriptor: int) -> None:
        """Have what is made in a new folder get the group and lists that it would in the old."""
        if (former := self.former(folder)) and former.is_alike:
            _copy_list(former.path, descriptor, _DEFAULT_ACL)
            with suppress(OSError):
                if former.status.st_mode & stat.S_ISGID:
                    os.fchown(descriptor, -1, former.status.st_gid)
                    os.fchmod(descriptor, os.fstat(descriptor).st_mode | stat.S_ISGID)


def carry_over(former: Former, file: int, mode: int, is_given: bool) -> tuple[int, bool]:
    """Returns the new file's mode, and whether all could be kept.

    A mode that `is_given`, by an archive, is only ever narrowed.
    """
    old, new = former.status, os.fstat(file)
    if os.path.samestat(old, new):
        return mode, True
    if not former.is_alike:
        mode = as_private(mode, old.st_mode)
        is_open = old.st_mode & stat.S_IROTH or old.st_gid == new.st_gid
        return mode if is_open else mode & ~stat.S_IRWXG, True
    has_owner = old.st_uid == new.st_uid or _chown(file, old.st_uid, -1)
    has_group = old.st_gid == new.st_gid or _chown(file, -1, old.st_gid)
    names = *_LISTS, *(name for name in _LABELS if _get(former.path, name))
    lost = {name for name in names if not _copy_list(former.path, file, name)}
    mode = as_private(mode, old.st_mode) if is_given else mode & stat.S_IRWXU | _rest(old, mode)
    if stat.S_ISDIR(old.st_mode):
        mode |= old.st_mode & (stat.S_ISGID if is_given else stat.S_ISGID | stat.S_ISVTX)
    if lost.intersection(_LISTS):
        mode &= ~_OTHERS
    group, others = mode >> 3 & 7, mode & 7
    if not has_group:  # people move between the two classes, so each gets what both had
        mode = mode & ~_OTHERS | (group & others) * 0o11
    is_same = (has_group or group == others) and (has_owner or bool(mode & stat.S_IROTH))
    return mode, is_same and not lost


def as_private(mode: int, old: int) -> int:
    """Whoever could not read the old file, or enter the old folder, gains nothing on the new."""
    for read, bits in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not old & read or (stat.S_ISDIR(old) and not old & bits & _EXECUTE):
            mode &= old | ~bits
    return mode


def _rest(old: os.stat_result, mode: int) -> int:
    """The old permissions of all but the owner. Whether a file is a program is the new one's."""
    rest = old.st_mode & _OTHERS
    if stat.S_ISDIR(old.st_mode) or not (old.st_mode ^ mode) & stat.S_IXUSR:
        return rest
    return rest | rest >> 2 & _EXECUTE if mode & stat.S_IXUSR else rest & ~_EXECUTE


def _chown(file: int, owner: int, group: int) -> bool:
    with suppress(OSError):
        os.fchown(file, owner, group)
        return True
    return False


def _get(file: Path | int, name: str) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(file, name)
    return None


def _copy_list(old: Path, file: int, name: str) -> bool:
    value = _get(old, name)
    if sys.platform == "linux" and value != _get(file, name):
        try:
            os.removexattr(file, name) if value is None else os.setxattr(file, name, value)
        except OSError:
            return False
    return True
