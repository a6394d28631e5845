"""The content's files and folders at their full sizes, made before any data arrives.

So a name that this file system cannot hold is refused at the start, and a write never creates
anything. Nothing here follows a link, and nothing found from an earlier run is trusted.
"""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sncpeer.errors import DiskError
from sncpeer.protocol.layout import Layout, ceil_div
from sncpeer.protocol.names import Kind, Tree
from sncpeer.storage import system
from sncpeer.storage.content import READ, Content
from sncpeer.storage.listing import Tick
from sncpeer.text import printable

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_RDWR | os.O_NOFOLLOW
_BAD_NAME = {errno.EEXIST, errno.EILSEQ, errno.EINVAL, errno.ENAMETOOLONG}
_ENTRIES_PER_TICK = 256


def make_root(tree: Tree, path: Path, shown: Path) -> int:
    """Make or mend the root, and open it."""
    with system.explained("create", shown):
        if not (os.path.lexists(path) and _keep(tree, 0, bytes(path), None)):
            _create(tree, 0, bytes(path), None)
        return os.open(path, _FOLDER if tree.is_folder(0) else _FILE)


def make_entries(content: Content, tick: Tick) -> None:
    """Make everything below the root, keeping what fits and removing what does not belong."""
    for folder in content.tree.folders():
        tick()
        with system.explained("create", content.path_of(folder)):
            descriptor = content.open(folder, _FOLDER)
        with system.closing(descriptor):
            _make_children(content, folder, descriptor, tick)


def _make_children(content: Content, folder: int, descriptor: int, tick: Tick) -> None:
    tree = content.tree
    expected = {tree.name(entry): entry for entry in tree.children(folder)}
    with system.explained("clear", content.path_of(folder)):
        present = _names_in(descriptor)
        for name in present - expected.keys():
            remove(name, descriptor)
    for name, entry in expected.items():
        if entry % _ENTRIES_PER_TICK == 0:
            tick()
        try:
            if not (name in present and _keep(tree, entry, name, descriptor)):
                _create(tree, entry, name, descriptor)
        except OSError as error:
            if error.errno in _BAD_NAME:
                raise _cannot_hold(content, entry) from error
            raise system.disk_error("create", content.path_of(entry), error) from error
    # Some file systems accept a name and store another.
    with system.explained("list", content.path_of(folder)):
        if altered := expected.keys() - _names_in(descriptor):
            raise _cannot_hold(content, expected[min(altered)])


def _cannot_hold(content: Content, entry: int) -> DiskError:
    return DiskError(
        f"this file system cannot hold the name {printable(content.path_of(entry))}, or takes it "
        "for another; fetch to a different file system, or have the sender rename it"
    )


def _names_in(folder: int) -> set[bytes]:
    return set(map(os.fsencode, os.listdir(folder)))


def _create(tree: Tree, entry: int, name: bytes, folder: int | None) -> None:
    # Creation is exclusive, so two names that the file system confuses fail rather than merge.
    if tree.is_folder(entry):
        os.mkdir(name, dir_fd=folder)
        return
    mode = 0o777 if tree.kinds[entry] == Kind.EXECUTABLE else 0o666
    with system.closing(os.open(name, _FILE | os.O_CREAT | os.O_EXCL, mode, dir_fd=folder)) as file:
        os.ftruncate(file, tree.size(entry))


def _keep(tree: Tree, entry: int, name: bytes, folder: int | None) -> bool:
    """Mend what an earlier run left under this name, or remove it and return False."""
    status = os.lstat(name, dir_fd=folder)
    if tree.is_folder(entry) and stat.S_ISDIR(status.st_mode):
        return True
    # A file with a second name is somebody else's too, and a write would change theirs.
    if tree.is_folder(entry) or not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
        remove(name, folder)
        return False
    executable = tree.kinds[entry] == Kind.EXECUTABLE
    if executable != bool(status.st_mode & stat.S_IXUSR):
        plain = status.st_mode & 0o666
        with suppress(OSError):  # some file systems have no such bit
            os.chmod(name, plain | (plain & 0o444) >> 2 if executable else plain, dir_fd=folder)
    if status.st_size != tree.size(entry):
        with system.closing(os.open(name, _FILE, dir_fd=folder)) as file:
            os.ftruncate(file, tree.size(entry))
    return True


def remove(name: bytes, folder: int | None = None) -> None:
    """Remove a file, a link or a whole folder, if it is there."""
    try:
        if stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode):
            shutil.rmtree(os.fsdecode(name), dir_fd=folder)
        else:
            os.unlink(name, dir_fd=folder)
    except FileNotFoundError:
        pass
    except RecursionError:
        raise OSError(errno.ELOOP, "Folders are nested too deeply") from None


def written_blocks(content: Content, layout: Layout, tick: Tick) -> list[int]:
    """The blocks that are not all holes, and so are worth hashing on resume."""
    tree, size = content.tree, layout.block_bytes
    blocks: list[int] = []
    for entry, _, length in tree.pieces(0, layout.size):
        if entry % _ENTRIES_PER_TICK == 0:
            tick()
        base = tree.start(entry)
        if blocks and base + length <= (blocks[-1] + 1) * size:
            continue
        try:
            with system.closing(content.open(entry, READ)) as file:
                for start, stop in _extents(file, length):
                    first = max((base + start) // size, blocks[-1] + 1 if blocks else 0)
                    blocks.extend(range(first, ceil_div(base + stop, size)))
        except OSError as error:
            raise system.disk_error("read", content.path_of(entry), error) from error
    return blocks


def _extents(file: int, length: int) -> Iterator[tuple[int, int]]:
    stop = 0
    while stop < length:
        try:
            start = os.lseek(file, stop, os.SEEK_DATA)
            stop = min(os.lseek(file, start, os.SEEK_HOLE), length)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            start, stop = stop, length  # the file system cannot tell, so all of it may be data
        yield start, stop
