"""Content that is being written. It owns its root's descriptor.

A file that takes several writes stays open between them, and reads borrow that descriptor too:
a bucket mount uploads the whole file whenever any descriptor of it is closed.
"""

import os
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sncpeer import limits
from sncpeer.errors import DiskError
from sncpeer.protocol.names import Kind, Tree
from sncpeer.storage import system, zeros
from sncpeer.storage.read.content import READ, Content

_DIRECT_BYTES = limits.MIB  # smaller writes would spend their time waiting for the disk
_SPARSE_BYTES = 16 * limits.KIB  # smaller writes are not worth a search for zeros
_WRITE_BACK_BYTES = 128 * limits.KIB  # smaller writes are cheaper left for the kernel to merge
# A big file keeps only its newest bytes in the page cache, until they are on disk. It then pushes
# nothing else out, and reusing pages is far cheaper than taking fresh ones in a VM.
_CACHED_BYTES = 4 * limits.MIB
_DROPPED_BYTES = 2 * limits.MAX_SEGMENT_BYTES  # looked at each time, as dirty pages stay
_FILES_SYNCED_SINGLY = 64  # past this, one sync of the file system beats a flush for each file
_MOST_OPEN = 64  # files; the blocks of a window seldom end inside more
_SHARE_OF_DESCRIPTORS = 32  # one file stays open for each so many that the process may have
_WRITE = os.O_RDWR | os.O_NOFOLLOW


@dataclass
class _File:
    descriptor: int
    direct: int | None  # the same file, past the page cache
    users: int = 0


class Target(Content):
    has_own_files = False

    def __init__(self, tree: Tree, root: int, path: Path, scratch: Path) -> None:
        """`scratch` is a free name on the same file system."""
        super().__init__(tree, root, path)
        self.is_blank = True  # whatever has not been written is a hole
        self._scratch = scratch
        allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        share = _MOST_OPEN if allowed < 0 else allowed // _SHARE_OF_DESCRIPTORS
        self._most_open = max(1, min(_MOST_OPEN, share))
        self._files: dict[int, _File] = {}  # by entry, the longest unused first
        self.shared: set[int] = set()  # entries that are an older copy's files, by hard links
        # Files that others could change, each with the ctime at which it was known to be right.
        self.vouched: dict[int, int] = {}
        self._lock = threading.Lock()
        self._failure: DiskError | None = None  # of a close, which may have lost earlier writes

    def write(self, start: int, data: memoryview) -> None:
        """Write at an offset in the content. Whatever lies past its end is padding."""
        stop = min(start + len(data), self.tree.total_bytes)
        for entry, offset, length in self.tree.pieces(start, stop):
            try:
                if entry in self.shared and self._still_shared(entry, offset, data[:length]):
                    pass  # it has these very bytes
                elif length < _DIRECT_BYTES and length == self.tree.size(entry):
                    with system.closing(self.open(entry, _WRITE)) as descriptor:
                        _write(_File(descriptor, None), data[:length], 0, self.is_blank)
                else:
                    with self._kept(entry) as file:
                        _write(file, data[:length], offset, self.is_blank)
            except OSError as error:
                raise system.disk_error("write", self.path_of(entry), error) from error
            data = data[length:]

    def _still_shared(self, entry: int, offset: int, data: memoryview) -> bool:
        """A shared file's ends are checked only as they arrive. If they differ, it is copied."""
        with system.closing(self.open(entry, READ)) as old:
            if os.pread(old, len(data), offset) == data.tobytes():
                return True
            mode = os.fstat(old).st_mode & 0o777 | 0o600
            try:
                flags = _WRITE | os.O_CREAT | os.O_EXCL
                with system.closing(os.open(self._scratch, flags, mode)) as new:
                    system.copy(old, new, self.tree.size(entry))
                os.rename(self._scratch, self.tree.path(entry), dst_dir_fd=self.root)
            finally:
                self._scratch.unlink(missing_ok=True)
        self.vouched[entry], self.is_blank = 0, False
        self.shared.remove(entry)
        return False

    @contextmanager
    def reading(self, entry: int) -> Iterator[int]:
        if entry in self._files:
            with self._kept(entry) as file:
                yield file.descriptor
        else:
            with super().reading(entry) as descriptor:
                yield descriptor

    def end_writing(self) -> None:
        self._close_unused(0)

    def sync(self) -> None:
        """Have all that was written on the disk, or raise. Reads may go on meanwhile."""
        with system.explained("sync", self.path):
            if len(self.tree) > _FILES_SYNCED_SINGLY and system.sync_file_system(self.root):
                return
            for entry in range(len(self.tree)):
                if self.tree.kinds[entry] > Kind.FOLDER:
                    continue
                with system.closing(self.open(entry, READ)) as file:
                    if not (system.sync(file) or self.tree.is_folder(entry)):
                        system.warn_of_no_sync(self.path)
                        return
            system.flush_drive(self.root)

    def close(self) -> None:
        try:
            self._close_unused(0)
        finally:
            with system.explained("write", self.path):
                super().close()

    @contextmanager
    def _kept(self, entry: int) -> Iterator[_File]:
        with self._lock:
            file = self._files.pop(entry, None) or self._open(entry)
            self._files[entry] = file
            file.users += 1
        try:
            yield file
        finally:
            with self._lock:
                file.users -= 1
        if len(self._files) > self._most_open:
            self._close_unused(self._most_open)

    def _open(self, entry: int) -> _File:
        descriptor = self.open(entry, _WRITE)
        is_big = self.tree.size(entry) >= _DIRECT_BYTES
        return _File(descriptor, system.open_past_cache(descriptor) if is_big else None)

    def _close_unused(self, keep: int) -> None:
        with self._lock:
            unused = [entry for entry, file in self._files.items() if not file.users]
            surplus = max(0, len(self._files) - keep)
            leaving = [(entry, self._files.pop(entry)) for entry in unused[:surplus]]
        for entry, file in leaving:
            for descriptor in (file.direct, file.descriptor):
                try:
                    if descriptor is not None:
                        os.close(descriptor)
                except OSError as error:
                    self._failure = system.disk_error("write", self.path_of(entry), error)
        if self._failure:
            raise self._failure


def _write(file: _File, data: memoryview, offset: int, is_blank: bool) -> None:
    """Pages of zeros become holes. Asking where the holes are would make ZFS sync each time."""
    lead, descriptor = -offset % zeros.PAGE_BYTES, file.descriptor
    pages = zeros.zero_pages(data[lead:]) if len(data) >= _SPARSE_BYTES else None
    if pages is None:
        _write_all(descriptor, file.direct, data, offset)
        return
    _write_all(descriptor, None, data[:lead], offset)
    data, offset = data[lead:], offset + lead
    for start, stop, is_zeros in zeros.stretches(pages, len(data)):
        if not (
            is_zeros and (is_blank or system.punch_hole(descriptor, offset + start, stop - start))
        ):
            _write_all(descriptor, file.direct, data[start:stop], offset + start)


def _write_all(descriptor: int, direct: int | None, data: memoryview, offset: int) -> None:
    done, length = 0, len(data)
    if direct is not None and length >= _DIRECT_BYTES:
        done = system.write_past_cache(direct, data, offset)
    cached = length - done
    while done < length:
        done += os.pwrite(descriptor, data[done:], offset + done)
    if cached >= _WRITE_BACK_BYTES:
        system.start_write_back(descriptor, offset, length)
        behind = offset - _CACHED_BYTES
        system.drop_from_cache(descriptor, max(0, behind - _DROPPED_BYTES), behind)
