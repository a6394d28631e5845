"""System calls that Python lacks, each with a portable stand-in, and their errors in words."""

import ctypes
import errno
import fcntl
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from sncpeer import limits, mounts
from sncpeer.errors import DiskError
from sncpeer.text import printable

_AT_FDCWD = -100
_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2
_MACOS_RENAME_FLAGS = {_RENAME_NOREPLACE: 4, _RENAME_EXCHANGE: 2}  # RENAME_EXCL, RENAME_SWAP
_PAGE_BYTES = 4096
_SYNC_FILE_RANGE_WRITE = 2
_PUNCH_HOLE_KEEP_SIZE = 3
_FICLONE = 0x40049409
# How kernels, file systems and sandboxes say that they do not have a call or a flag.
_UNSUPPORTED = {errno.ENOSYS, errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM}

_libc = ctypes.CDLL(None, use_errno=True)

log = logging.getLogger("sncpeer.storage")

USE_A_DISK = "fetch to an ordinary disk, and copy the result from there"
_ADVICE = {
    errno.ENOSPC: "free some space and run the same command again",
    errno.EDQUOT: "free some of your quota and run the same command again",
    errno.EACCES: "check the permissions",
    errno.EPERM: "check the permissions",
    errno.EROFS: "choose a place that can be written to",
    errno.EFBIG: "choose a file system that takes larger files",
    errno.ENAMETOOLONG: "use a shorter name or another file system",
    errno.EMFILE: "raise the limit with `ulimit -n`",
    errno.ENOSYS: USE_A_DISK,
    errno.ENOTSUP: USE_A_DISK,
}


class NoSpace(DiskError):
    """The disk or the quota is full, or would be."""


def disk_error(verb: str, path: Path, error: OSError) -> DiskError:
    advice = _ADVICE.get(error.errno or 0, "check the path and the disk")
    kind = NoSpace if error.errno in (errno.ENOSPC, errno.EDQUOT) else DiskError
    return kind(f"cannot {verb} {printable(path)}: {error.strerror or error}; {advice}")


def is_gone(error: OSError) -> bool:
    """Whether the error means that somebody removed the file. NFS has its own word for that."""
    return error.errno in (errno.ENOENT, errno.ESTALE)


@contextmanager
def explained(verb: str, path: Path) -> Iterator[None]:
    """Turn the system's errors into ours."""
    try:
        yield
    except OSError as error:
        raise disk_error(verb, path, error) from error


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def open_past_cache(descriptor: int) -> int | None:
    """Open a file again for `write_past_cache`, as the flag would hold for every other write."""
    if sys.platform == "linux":
        with suppress(OSError):
            return os.open(f"/proc/self/fd/{descriptor}", os.O_WRONLY | os.O_DIRECT)
    return None


def write_past_cache(direct: int, data: memoryview, offset: int) -> int:
    """Write leading whole pages straight to the disk, which saves a copy. Returns how many bytes.

    That is 0 wherever it cannot be done. An ordinary write then does it, or tells what is wrong.
    """
    if offset % _PAGE_BYTES:
        return 0
    try:
        return os.pwrite(direct, data[: len(data) - len(data) % _PAGE_BYTES], offset)
    except OSError:
        return 0


def start_write_back(descriptor: int, offset: int, length: int) -> None:
    """Have the disk work during the transfer rather than after it. A hint: the sync decides."""
    with suppress(OSError):
        span = ctypes.c_int64(offset), ctypes.c_int64(length)
        _call("sync_file_range", descriptor, *span, _SYNC_FILE_RANGE_WRITE)


def drop_from_cache(descriptor: int, start: int, stop: int) -> None:
    """Let the kernel reuse the memory of a range that has reached the disk. A hint too."""
    if sys.platform == "linux" and start < stop:
        with suppress(OSError):
            os.posix_fadvise(descriptor, start, stop - start, os.POSIX_FADV_DONTNEED)


def punch_hole(descriptor: int, offset: int, length: int) -> bool:
    """Give a range's space back. False where the file system cannot."""
    span = ctypes.c_int64(offset), ctypes.c_int64(length)
    return _call("fallocate64", descriptor, _PUNCH_HOLE_KEEP_SIZE, *span)


def extents(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The parts of a range of a file that are not holes."""
    stop = start
    while stop < end:
        try:
            start = os.lseek(descriptor, stop, os.SEEK_DATA)
            stop = min(os.lseek(descriptor, start, os.SEEK_HOLE), end)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            start, stop = stop, end  # the file system cannot tell, so all of it may be data
        if start < stop:
            yield start, stop


def clone(source: int, target: int) -> bool:
    """Have an empty file share another's data until either is written to, if that can be done."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.ioctl(target, _FICLONE, source)
            return True
    return False


def copy(source: int, target: int, size: int) -> None:
    """Into an empty file. Holes stay holes."""
    if clone(source, target):
        return
    os.ftruncate(target, size)
    for at, stop in extents(source, 0, size):
        while at < stop and (data := os.pread(source, min(stop - at, limits.MIB), at)):
            at += os.pwrite(target, data, at)


def open_beneath(root: int, path: bytes, flags: int) -> int:
    """Open a path below a folder, through no link at any step."""
    *folders, name = path.split(b"/")
    with ExitStack() as stack:
        for each in folders:
            through = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
            root = stack.enter_context(closing(os.open(each, through, dir_fd=root)))
        return os.open(name or b".", flags | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=root)


def sync(descriptor: int) -> bool:
    """Sync one file or folder. False where the file system has no such thing."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED - {errno.EPERM}:
            raise
        return False
    return True


def flush_drive(descriptor: int) -> None:
    """On macOS, syncs end in the drive's cache. This empties it, for all of them at once."""
    if command := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, command)
        except OSError as error:
            if error.errno not in _UNSUPPORTED | {errno.ENOTTY}:
                raise


def sync_file(descriptor: int, path: Path) -> None:
    """Make one file last through a power cut, or warn that it may not."""
    if sync(descriptor):
        flush_drive(descriptor)
    else:
        warn_of_no_sync(path)


def warn_of_no_sync(path: Path) -> None:
    mount = mounts.mount_of(path.parent)
    _warn_of_no_sync(mount.point if mount else path.parent)


@cache
def _warn_of_no_sync(place: Path) -> None:
    text = "this file system cannot sync, so a power cut may lose what was just written"
    log.warning(text, extra={"path": printable(place)})


def sync_file_system(descriptor: int) -> bool:
    """Sync all of the descriptor's file system in one call. False if that proves nothing."""
    synced = _call("syncfs", descriptor)
    # Before Linux 5.8 it reports no errors, and FUSE does not pass it on.
    version = tuple(map(int, re.findall(r"[0-9]+", os.uname().release)[:2]))
    mount = mounts.mount_of(mounts.SELF / f"fd/{descriptor}")
    return synced and version >= (5, 8) and not (mount and mount.kind.startswith("fuse"))


def sync_folder(path: Path) -> None:
    """Make a rename durable, where the folder can be opened and its file system can do that."""
    with suppress(OSError), closing(os.open(path, os.O_RDONLY | os.O_DIRECTORY)) as folder:
        os.fsync(folder)
        flush_drive(folder)


def rename_new(source: Path, target: Path) -> None:
    """Rename, or raise FileExistsError if the name is taken."""
    if _rename(source, target, _RENAME_NOREPLACE):
        return
    try:
        os.link(source, target)
    except OSError:
        # A folder, or a file system without links. Only here is the check not atomic.
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(source, target)
    else:
        os.unlink(source)


def rename_over(source: Path, target: Path, aside: Path) -> None:
    """Rename over anything, a full folder too. The old thing ends up at `aside`."""
    if _rename(source, target, _RENAME_EXCHANGE):
        with suppress(OSError):  # so that no later run takes it for a partial, and writes to it
            os.rename(source, aside)
        return
    os.rename(target, aside)
    try:
        os.rename(source, target)
    except OSError:
        os.rename(aside, target)
        raise


def _rename(source: Path, target: Path, flags: int) -> bool:
    if hasattr(_libc, "renamex_np"):
        return _call("renamex_np", bytes(source), bytes(target), _MACOS_RENAME_FLAGS[flags])
    return _call("renameat2", _AT_FDCWD, bytes(source), _AT_FDCWD, bytes(target), flags)


def _call(name: str, *arguments: object) -> bool:
    """Make a call that only some systems have. False if it is not to be had here."""
    function = getattr(_libc, name, None)
    if function is None:
        return False
    if function(*arguments) == 0:
        return True
    code = ctypes.get_errno()
    if code in _UNSUPPORTED:
        return False
    raise OSError(code, os.strerror(code))
