"""What counts as content on disk: files, folders, and links to files; in an archive, any link.

The seeder's walk and the fetcher's test for a finished copy list a folder by the same rule, so
whatever can be seeded is also recognised as a copy of itself.
"""

import os
import stat
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import DiskError, UsageError
from sncpeer.protocol.names import Kind, Tree, TreeBuilder
from sncpeer.storage import system
from sncpeer.storage.read.content import READ, Content
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.read.seed_warnings import SeedWarnings
from sncpeer.text import printable

Tick = Callable[[], None]  # called all through a long walk, so that it can be cancelled
_ENTRIES_PER_TICK = 1024


class Skipped(NamedTuple):
    path: Path
    reason: str


class _Found(NamedTuple):
    name: bytes
    status: os.stat_result
    target: bytes = b""  # of a link that is sent as one
    followed: bool = False  # it is a link, and `status` is its file's

    @property
    def kind(self) -> Kind:
        if stat.S_ISREG(self.status.st_mode):
            return Kind.EXECUTABLE if self.status.st_mode & stat.S_IXUSR else Kind.FILE
        return Kind.LINK if self.target else Kind.FOLDER

    @property
    def size(self) -> int:
        return self.status.st_size if stat.S_ISREG(self.status.st_mode) else 0


class Walk(NamedTuple):
    tree: Tree
    skipped: list[Skipped]
    newest: int  # the latest change to any file, in nanoseconds by its file system's clock
    warnings: SeedWarnings


def walk(
    root: int, path: Path, tick: Tick, archive: bool = False, excluded: Patterns | None = None
) -> Walk:
    """The tree under a descriptor. Raises ValueError if it is past the limits."""
    builder, warnings, newest = TreeBuilder(archive), SeedWarnings(archive), 0
    lister = _Lister(root, path, tick, archive, excluded)
    folders: deque[tuple[int, bytes]] = deque()
    firsts: dict[tuple[int, int], int] = {}  # of the files with several names

    def add(parent: int, found: _Found, below: bytes) -> None:
        nonlocal newest
        status, kind, entry, original = found.status, found.kind, len(builder), None
        if kind == Kind.FOLDER:
            folders.append((entry, below))
        elif kind != Kind.LINK:
            newest = max(newest, status.st_ctime_ns)
            if status.st_nlink > 1 and not found.followed:
                first = firsts.setdefault((status.st_dev, status.st_ino), entry)
                original = None if first == entry else first
        warnings.note(below or found.name, status, found.followed, original is not None)
        if builder.archive:
            builder.archive.add(status.st_mode, status.st_mtime_ns, found.target, original)
        if builder.archive and original is not None:
            builder.add(parent, found.name, Kind.HARD_LINK, 0)
        else:
            builder.add(parent, found.name, kind, found.size)

    add(0, _Found(os.fsencode(path.name), os.fstat(root)), b"")
    while folders and len(builder) <= limits.MAX_ENTRIES:
        parent, below = folders.popleft()
        prefix = below + b"/" if below else b""
        for found in sorted(lister.entries(below)):
            add(parent, found, prefix + found.name)
    lister.try_unused_patterns()
    return Walk(builder.build(), sorted(lister.skipped), newest, warnings)


def check_readable(path: Path, flag: str) -> None:
    """For an older copy, which the user has named with that flag."""
    try:
        if not is_content(path.stat()):
            raise OSError(0, "It is a pipe, socket or device")
        os.close(os.open(path, READ))
    except OSError as error:
        raise UsageError(
            f"cannot read {flag} {printable(path)}: {error.strerror}; "
            "check the path, or leave it out"
        ) from None


def has_shape(
    content: Content, tick: Tick, fits: Callable[[int, os.stat_result], bool] = lambda *_: True
) -> bool:
    """Whether the disk has the tree's names, sizes and links, and no others, and each `fits`."""
    tree, archive = content.tree, content.tree.archive
    lister = _Lister(content.root, content.path, tick, archive is not None, None)

    def agrees(entry: int | None, found: _Found) -> bool:
        return (
            entry is not None
            and tree.is_folder(entry) == (found.kind == Kind.FOLDER)
            and tree.size(tree.original(entry)) == found.size
            and (archive.targets.get(entry, b"") if archive else b"") == found.target
            and (tree.original(entry) == entry or _is_same_file(content, entry, found.status))
            and fits(entry, found.status)
        )

    if not agrees(0, _Found(b"", os.fstat(content.root))):
        return False
    for folder in tree.folders():
        expected = {tree.name(entry): entry for entry in tree.children(folder)}
        listed = lister.entries(tree.path(folder))
        if not all(agrees(expected.pop(found.name, None), found) for found in listed) or expected:
            return False
    return True


def _is_same_file(content: Content, entry: int, status: os.stat_result) -> bool:
    try:
        original = content.tree.path(content.tree.original(entry))
        return os.path.samestat(status, os.lstat(original, dir_fd=content.root))
    except OSError:
        return False


class _Lister:
    def __init__(
        self, root: int, path: Path, tick: Tick, archive: bool, excluded: Patterns | None
    ) -> None:
        self._root, self._path, self._tick = root, path, tick
        self._archive, self._excluded = archive, excluded
        self._left_out: list[bytes] = []  # folders
        self.skipped: list[Skipped] = []

    def entries(self, below: bytes) -> Iterator[_Found]:
        here = self._path / os.fsdecode(below)
        with system.explained("list", here):
            folder = os.open(below or b".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._root)
        with system.closing(folder):
            self._tick()
            with system.explained("list", here):
                names = os.listdir(folder)
            for count, name in enumerate(names, 1):
                if count % _ENTRIES_PER_TICK == 0:
                    self._tick()
                try:
                    found = self._examine(folder, below, os.fsencode(name))
                except OSError as error:
                    raise system.disk_error("read", here / name, error) from error
                if isinstance(found, str):
                    self.skipped.append(Skipped(here / name, found))
                elif found:
                    yield found

    def try_unused_patterns(self) -> None:
        """A pattern is not mistyped if all that it matches lies in folders that are left out."""
        for top in self._left_out:
            for below, folders, files, _ in os.fwalk(top, dir_fd=self._root):
                if not (self._excluded and self._excluded.unused):
                    return
                self._tick()
                for names, are_folders in ((folders, True), (files, False)):
                    for name in names:
                        self._excluded.match(os.path.join(below, name), are_folders)

    def _examine(self, folder: int, below: bytes, name: bytes) -> _Found | str | None:
        """An entry, the reason to skip it, or None if it is excluded."""
        status = os.lstat(name, dir_fd=folder)
        if self._excluded:
            path, is_folder = os.path.join(below, name), stat.S_ISDIR(status.st_mode)
            if self._excluded.match(path, is_folder):
                if is_folder and os.access(name, os.R_OK | os.X_OK, dir_fd=folder):
                    self._left_out.append(path)
                return None
        if followed := stat.S_ISLNK(status.st_mode):
            if self._archive:
                return _Found(name, status, os.readlink(name, dir_fd=folder))
            try:
                status = os.stat(name, dir_fd=folder)
            except PermissionError:
                raise
            except OSError:
                return "a broken link, which only --archive sends"
            if stat.S_ISDIR(status.st_mode):  # following these can loop, or take in a whole disk
                return "a link to a folder, which only --archive sends"
        if not is_content(status):
            return "a pipe, socket or device"
        return _Found(name, status, followed=followed)


def is_content(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)


def fingerprint(path: Path) -> str:
    """Of names, sizes, links and files' times. What cannot be listed has one of its own."""
    if (walked := as_it_is(path)) is None or not (archive := walked.tree.archive):
        return os.urandom(16).hex()
    tree = walked.tree
    times = archive.times[np.frombuffer(tree.kinds, np.uint8) != Kind.FOLDER]
    columns = tree.parents.tobytes(), tree.sizes.tobytes(), times.tobytes()
    return blake3(b"".join([tree.names, *columns, archive.columns.targets])).hexdigest(16)


def as_it_is(path: Path) -> Walk | None:
    """With no link followed. None if it cannot be listed."""
    try:
        with system.closing(os.open(path, READ)) as root:
            return walk(root, Path("content"), lambda: None, archive=True)
    except (OSError, ValueError, DiskError):
        return None
