"""What counts as content on disk: files, links to files, and folders.

The seeder's walk and the fetcher's test for a finished copy list a folder by the same rule, so
whatever can be seeded is also recognised as a copy of itself.
"""

import os
import stat
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from sncpeer import limits
from sncpeer.protocol.names import Kind, Tree, TreeBuilder
from sncpeer.storage import system
from sncpeer.storage.content import Content

Tick = Callable[[], None]  # called all through a long walk, so that it can be cancelled
_ENTRIES_PER_TICK = 1024


class Skipped(NamedTuple):
    path: Path
    reason: str


class _Found(NamedTuple):
    name: bytes
    kind: Kind
    size: int
    changed_at: int


class Walk(NamedTuple):
    tree: Tree
    skipped: list[Skipped]
    newest: int  # the latest change to any file, in nanoseconds by its file system's clock


def walk(root: int, path: Path, tick: Tick) -> Walk:
    """The tree under a descriptor. Raises ValueError if it is past the limits."""
    builder, top = TreeBuilder(), _found(os.fsencode(path.name), os.fstat(root))
    builder.add(0, top.name, top.kind, top.size)
    newest = top.changed_at
    skipped: list[Skipped] = []
    folders = deque([(0, b"")] if top.kind == Kind.FOLDER else [])
    while folders and len(builder) <= limits.MAX_ENTRIES:
        parent, below = folders.popleft()
        for found in sorted(_list(root, path, below, skipped, tick)):
            entry = builder.add(parent, found.name, found.kind, found.size)
            newest = max(newest, found.changed_at)
            if found.kind == Kind.FOLDER:
                folders.append((entry, os.path.join(below, found.name)))
    return Walk(builder.build(), sorted(skipped), newest)


def has_shape(content: Content, tick: Tick) -> bool:
    """Whether the disk has the tree's names and sizes and no others. Stops at a difference."""
    tree = content.tree

    def agrees(entry: int | None, found: _Found) -> bool:
        # The executable bit is left out, because some file systems make it up.
        return (
            entry is not None
            and tree.is_folder(entry) == (found.kind == Kind.FOLDER)
            and tree.size(entry) == found.size
        )

    if not agrees(0, _found(b"", os.fstat(content.root))):
        return False
    for folder in tree.folders():
        expected = {tree.name(entry): entry for entry in tree.children(folder)}
        listed = _list(content.root, content.path, tree.path(folder), [], tick)
        if not all(agrees(expected.pop(found.name, None), found) for found in listed) or expected:
            return False
    return True


def _list(
    root: int, path: Path, below: bytes, skipped: list[Skipped], tick: Tick
) -> Iterator[_Found]:
    here = path / os.fsdecode(below)
    with system.explained("list", here):
        folder = os.open(below or b".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=root)
    with system.closing(folder):
        tick()
        with system.explained("list", here):
            names = os.listdir(folder)
        for count, name in enumerate(names, 1):
            if count % _ENTRIES_PER_TICK == 0:
                tick()
            try:
                found = _examine(folder, os.fsencode(name))
            except OSError as error:
                raise system.disk_error("read", here / name, error) from error
            if isinstance(found, str):
                skipped.append(Skipped(here / name, found))
            else:
                yield found


def _examine(folder: int, name: bytes) -> _Found | str:
    """An entry, or the reason to skip it."""
    status = os.lstat(name, dir_fd=folder)
    if stat.S_ISLNK(status.st_mode):
        try:
            status = os.stat(name, dir_fd=folder)
        except PermissionError:
            raise
        except OSError:
            return "a broken link"
        if stat.S_ISDIR(status.st_mode):
            return "a link to a folder"  # following these can loop, or take in a whole disk
    return _found(name, status) if is_content(status) else "a pipe, socket or device"


def is_content(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)


def _found(name: bytes, status: os.stat_result) -> _Found:
    if stat.S_ISDIR(status.st_mode):
        return _Found(name, Kind.FOLDER, 0, 0)
    kind = Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE
    return _Found(name, kind, status.st_size, status.st_ctime_ns)
