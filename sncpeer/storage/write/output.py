"""Where the result goes, and what may happen to whatever is there already.

An existing folder that `-o` names is the place for the result, and is not itself replaced. But one
that verifies as the content is the result, and so is one that the same channel put there.
"""

import errno
import logging
import os
import shlex
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sncpeer import mounts
from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.names import Tree
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, OnBytes
from sncpeer.storage.read.hashing import verify
from sncpeer.storage.read.links import Astray, destinations
from sncpeer.storage.write import attributes, kept
from sncpeer.storage.write.concurrent_fetch import InTheWay
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.storage.write.partial import Partial, discard
from sncpeer.storage.write.selection import Selection
from sncpeer.text import format_bytes, listed, printable

log = logging.getLogger("sncpeer.storage")


class NotOurs(InTheWay):
    """By its names, sizes and times, the output is not what the channel put there."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path


class Found(NamedTuple):
    path: Path  # the result's, absolute
    identity: tuple[int, int] | None  # of what had that name before it was looked at
    is_copy: bool  # or, with `--only`, may prove to be one once the margins are there
    is_output_folder: bool = False  # it is the folder that `-o` names

    def has_changed(self) -> bool:
        return _identity(self.path) != self.identity


def locate(selection: Selection, destination: OutputOptions, progress: OnBytes) -> Found:
    output, receipts = destination.path, destination.receipts
    with system.explained("use", output or Path()):
        path = (output or Path()).absolute()
        identity = _identity(path)
        is_output_folder = not destination.exact and path.is_dir()
    is_ours = bool(receipts and receipts.owns(path))
    # Some file systems make permissions up, so they count only where they would be put right.
    strict = is_ours or (destination.exact and destination.force)
    if is_output_folder and not is_ours:
        # Any empty folder would pass for a copy of an empty folder.
        if output and len(selection.tree) > 1 and is_copy(selection, path, progress, early=True):
            return Found(path, identity, is_copy=True, is_output_folder=True)
        if output:
            _warn_of_nesting(selection.tree, path)
        path /= os.fsdecode(selection.manifest.name)
        identity = _identity(path)
    elif path.name == "..":
        raise DiskError(f"the folder {printable(path)} does not exist; check the path")
    return Found(path, identity, is_copy(selection, path, progress, early=True, strict=strict))


def _warn_of_nesting(tree: Tree, place: Path) -> None:
    with suppress(OSError):
        there = set(os.listdir(bytes(place)))
        names = set(map(tree.name, tree.children(0)))
        is_namesake = os.fsencode(place.name) == tree.name(0) and bool(there - {tree.name(0)})
        if names and (is_namesake or 2 * len(names & there) >= len(names)):
            log.warning(
                f"{printable(place)} looks like an earlier copy, and -o puts this one inside it, "
                f"as {printable(tree.name(0))}; to replace it, use --as and --force"
            )


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.lstat()
        return status.st_ino, status.st_size
    return None


def is_copy(
    selection: Selection,
    path: Path,
    progress: OnBytes,
    *,
    early: bool = False,
    strict: bool = False,
) -> bool:
    """`early`: there are no margins yet, so a selection of files is judged by its shape alone."""
    tree, manifest = selection.tree, selection.manifest
    try:
        if not listing.is_content(path.stat()):
            return False
        root = os.open(path, READ)
    except OSError:
        return False

    def fits(entry: int, status: os.stat_result) -> bool:
        return not (strict or tree.archive) or attributes.fit(tree, entry, status)

    with system.closing(root):
        content = Content(tree, root, path)
        try:
            if not listing.has_shape(content, lambda: progress(0, tree.total_bytes), fits):
                return False
            if selection.is_all or not early:
                verify(selection.view(content), manifest, selection.blocks, progress)
        except (DiskError, IntegrityError):
            return False  # what cannot be read to the end is no copy
    return True


def check_vacant(tree: Tree, path: Path, destination: OutputOptions) -> os.stat_result | None:
    """Refuse a path that is taken, or return what may be replaced there."""
    with system.explained("use", path):
        try:
            status = path.lstat()
        except FileNotFoundError:
            return None
    shown, receipts = printable(path), destination.receipts
    if receipts and receipts.owns(path):
        return status
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise InTheWay(f"{shown} is a pipe, socket or device; choose another output")
    if stat.S_ISDIR(status.st_mode) and not tree.is_folder(0):
        raise InTheWay(f"{shown} is a folder and the content is a file; choose another output")
    if not destination.force:
        raise different(path, destination)
    return status


def different(path: Path, destination: OutputOptions, is_output_folder: bool = False) -> InTheWay:
    follows = destination.receipts and destination.receipts.channel
    how = "was not put there by this channel, or has changed since" if follows else "is different"
    if not (follows or destination.is_comparable):
        how = "the source gives no digest to check it against"
    flags = "--as and --force" if is_output_folder else "--force"
    text = f"{printable(path)} exists and {how}; replace it with {flags}, or choose another output"
    return NotOurs(text, path) if follows else InTheWay(text)


def check_replaceable(partial: Partial, status: os.stat_result) -> None:
    """Refuse now what the rename at the end would refuse."""
    if reason := _immovable(partial, status):
        raise InTheWay(
            f"{printable(partial.output)} cannot be replaced, as {reason}; "
            "remove it first, or choose another output"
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
            discard(partial.replaced)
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
        raise system.NoSpace(
            f"not enough space for {printable(path)}: it needs {format_bytes(needed_bytes)} and "
            f"{format_bytes(free)} is free; make room, or choose another disk"
        )
    if disk.f_files and 0 <= disk.f_favail < needed_entries:
        raise system.NoSpace(
            f"not enough inodes for {printable(path)}: it needs {needed_entries:,} and "
            f"{disk.f_favail:,} are free; make room, or choose another disk"
        )


def publish(
    selection: Selection, partial: Partial, force: bool, agreed: os.stat_result | None, keep: bytes
) -> None:
    """Put the content in place. `agreed` is what was there when the fetch began.

    With a digest to `keep` it under, what is replaced becomes a kept version.
    """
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
                if is_copy(selection, path, lambda *_: None):
                    return  # another fetch was first
                raise InTheWay(
                    f"{printable(path)} appeared during the fetch; "
                    "move it away and run the same command again, which will transfer nothing"
                ) from None
            aside = kept.next_path(path, keep) if keep else partial.replaced
            if is_folder or partial.content.is_dir() or (keep and not _link(path, aside)):
                system.rename_over(partial.content, path, aside)
            else:
                os.replace(partial.content, path)
    system.sync_folder(path.parent)


def warn_of_broken_links(selection: Selection, path: Path) -> None:
    tree, whole = selection.tree, selection.manifest.tree
    links = map(tree.path, tree.archive.targets) if tree.archive else ()
    broken = [link for link in links if not os.path.exists(path / os.fsdecode(link))]
    if not broken:
        return
    ends = {whole.path(link): end for link, end in destinations(whole).items()}
    left_out = {whole.path(end) for link in broken if isinstance(end := ends[link], int)}
    advice = "have the sender leave out --archive, which sends the files that links lead to"
    if all(ends[link] is Astray.NOWHERE for link in broken):
        advice = "their targets are not in the content, so have the sender mend them"
    elif left_out:
        flags = [f"--only {shlex.quote('/' + printable(each))}" for each in sorted(left_out)]
        advice = f"fetch their targets too, with {listed(flags).replace(', --', ' --')}"
    log.warning(f"links lead nowhere ({listed(list(map(printable, broken)))}); {advice}")


def _link(path: Path, name: Path) -> bool:
    with suppress(OSError):
        os.link(path, name, follow_symlinks=False)
        return True
    return False
