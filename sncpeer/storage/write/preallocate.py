"""Making the content's files and folders at their full sizes, before any data arrives.

So a name that this file system cannot hold is refused at the start, and a write never creates
anything. Nothing here follows a link, and nothing found from an earlier run is trusted. Hard links
are only tried: they are made for good at the end, as no file with two names is ever written to.
"""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sncpeer.errors import DiskError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.names import Kind, Tree
from sncpeer.storage import system
from sncpeer.storage.read.content import READ, Content
from sncpeer.storage.read.listing import Tick
from sncpeer.text import printable

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_RDWR | os.O_NOFOLLOW
_BAD_NAME = {errno.EEXIST, errno.EILSEQ, errno.EINVAL, errno.ENAMETOOLONG}
_NO_LINKS = {errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EMLINK}
_ENTRIES_PER_TICK = 256


def make_root(tree: Tree, path: Path, shown: Path) -> int:
    """Make or mend the root, and open it."""
    with system.explained("create", shown):
        if not (os.path.lexists(path) and _keep(tree, 0, bytes(path), None)):
            _create(tree, 0, bytes(path), None)
        return os.open(path, _FOLDER if tree.is_folder(0) else _FILE)


def make_entries(content: Content, tick: Tick, set_up: Callable[[int, int], None]) -> None:
    """Make everything below the root, keeping what fits and removing what does not belong.

    `set_up` gets each folder's entry and descriptor, before anything is made in it.
    """
    _remove_hard_links(content)
    for folder in content.tree.folders():
        tick()
        with system.explained("create", content.path_of(folder)):
            descriptor = content.open(folder, _FOLDER)
        with system.closing(descriptor):
            set_up(folder, descriptor)
            _make_children(content, folder, descriptor, tick)
    _remove_hard_links(content)


def _remove_hard_links(content: Content) -> None:
    tree = content.tree
    for entry in tree.archive.originals if tree.archive else ():
        with suppress(OSError):
            folder = system.open_beneath(content.root, tree.path(tree.parents.item(entry)), _FOLDER)
            with system.closing(folder):
                os.fchmod(folder, os.fstat(folder).st_mode | stat.S_IRWXU)
                os.unlink(tree.name(entry), dir_fd=folder)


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
            if name in present and _keep(tree, entry, name, descriptor):
                continue
            if tree.kinds[entry] > Kind.FOLDER:
                make_link(content, entry)
            else:
                _create(tree, entry, name, descriptor)
        except OSError as error:
            if tree.kinds[entry] > Kind.FOLDER and error.errno in _NO_LINKS:
                raise DiskError(
                    f"this file system cannot hold the link {printable(content.path_of(entry))}; "
                    "fetch to a different file system, or have the sender leave out --archive"
                ) from error
            if error.errno in _BAD_NAME:
                raise _cannot_hold(content, entry) from error
            raise system.disk_error("create", content.path_of(entry), error) from error
    # Some file systems accept a name and store another.
    with system.explained("list", content.path_of(folder)):
        if altered := expected.keys() - _names_in(descriptor):
            raise _cannot_hold(content, expected[min(altered)])


def make_link(content: Content, entry: int) -> None:
    tree, root = content.tree, content.root
    assert tree.archive is not None
    if entry in tree.archive.targets:
        os.symlink(tree.archive.targets[entry], tree.path(entry), dir_fd=root)
    else:
        paths = tree.path(tree.original(entry)), tree.path(entry)
        os.link(*paths, src_dir_fd=root, dst_dir_fd=root, follow_symlinks=False)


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
        if ~status.st_mode & stat.S_IRWXU:
            os.chmod(name, status.st_mode | stat.S_IRWXU, dir_fd=folder)
        return True
    # A file with a second name is somebody else's too, and a write would change theirs.
    if not (tree.is_file(entry) and stat.S_ISREG(status.st_mode)) or status.st_nlink > 1:
        remove(name, folder)
        return False
    executable = tree.kinds[entry] == Kind.EXECUTABLE
    if executable != bool(status.st_mode & stat.S_IXUSR) or not status.st_mode & stat.S_IWUSR:
        plain = status.st_mode & 0o666 | stat.S_IWUSR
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
            _remove_folder(name, folder)
        else:
            os.unlink(name, dir_fd=folder)
    except FileNotFoundError:
        pass
    except RecursionError:
        raise OSError(errno.ELOOP, "Folders are nested too deeply") from None


def _remove_folder(name: bytes, parent: int | None) -> None:
    """What cannot be removed is reported at the end, so that it keeps nothing else."""
    with suppress(OSError):
        os.rmdir(name, dir_fd=parent)
        return
    if ~os.lstat(name, dir_fd=parent).st_mode & stat.S_IRWXU:
        with suppress(OSError):
            os.chmod(name, stat.S_IRWXU, dir_fd=parent)
    failure = None
    with system.closing(os.open(name, _FOLDER, dir_fd=parent)) as folder:
        for child in _names_in(folder):
            try:
                remove(child, folder)
            except OSError as error:
                failure = failure or error
    if failure:
        raise failure
    os.rmdir(name, dir_fd=parent)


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
                for start, stop in system.extents(file, 0, length):
                    touched = layout.touching(base + start, base + stop)
                    blocks.extend(touched[bool(blocks) and blocks[-1] == touched.start :])
        except FileNotFoundError:
            pass
        except OSError as error:
            raise system.disk_error("read", content.path_of(entry), error) from error
    return blocks
