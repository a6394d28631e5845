"""The fetcher's side: store verified blocks, serve them back, and put the result in place.

A block is marked as held only once it is written, or has been hashed where it lies. The result is
put in place by one rename, after every block is held and synced. So a crash at any moment
leaves the old output or the new one, and a partial from which the same command goes on.

Any call raises `OutputTaken` if another fetch has, or has taken, the partial.
"""

import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import Buffer, Manifest, byte_view
from sncpeer.protocol.messages import BlockIndex
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, OnBytes, Rows
from sncpeer.storage.read.hashing import verify
from sncpeer.storage.reuse.find_packets import PacketFinder
from sncpeer.storage.reuse.local_blocks import LocalBlocks
from sncpeer.storage.write import attributes, kept, output, preallocate
from sncpeer.storage.write.access import ReplacedCopy
from sncpeer.storage.write.concurrent_fetch import InTheWay
from sncpeer.storage.write.destination import Keeping, OutputOptions
from sncpeer.storage.write.partial import Partial, discard
from sncpeer.storage.write.selection import Selection
from sncpeer.storage.write.shared_content import SharedContent
from sncpeer.storage.write.target import Target
from sncpeer.text import printable


class Download:
    streams, base = False, None

    def __init__(self, selection: Selection, path: Path, destination: OutputOptions) -> None:
        self.selection = selection
        self.manifest = manifest = selection.manifest
        self.path = path
        self.finished = False
        self.held = bytearray(manifest.layout.blocks)
        self._local: LocalBlocks | None = None
        self._kept_bytes = 0  # that a kept version gave, by becoming the partial
        self.is_output_folder = False
        self._destination = destination
        self._may_be_there = False  # the chosen files are, by their names and sizes
        self._partial = Partial(manifest, path)
        self._to_replace: os.stat_result | None = None
        self._made_parents: list[Path] = []
        self._worth_keeping = False
        self._files = SharedContent()  # of a Target until it is finished
        self._ending = threading.Lock()  # finish and close exclude each other

    @classmethod
    def open(cls, manifest: Manifest, destination: OutputOptions, progress: OnBytes) -> Self:
        """Begin, resume or recognise a download. Progress is in bytes of rechecking."""
        selection = Selection(manifest, destination.only)
        found = output.locate(selection, destination, progress)
        try:
            return cls._open(selection, found, destination, progress)
        except system.NoSpace:
            has_freed, keeping = Partial(manifest, found.path).make_room(), destination.keeping
            had = len(kept.kept_versions(found.path))
            if keeping.replaced:  # which would push the oldest out in any case
                kept.prune(found.path, keeping.count - 1, [manifest.digest])
            if not (has_freed or len(kept.kept_versions(found.path)) < had):
                raise
        return cls._open(selection, found, destination, progress)

    @classmethod
    def _open(
        cls,
        selection: Selection,
        found: output.Found,
        destination: OutputOptions,
        progress: OnBytes,
    ) -> Self:
        download = cls(selection, found.path, destination)
        download.is_output_folder = found.is_output_folder
        try:
            if found.is_copy and selection.is_all:
                download._adopt_copy()
            else:
                download._prepare(found, progress)
        except BaseException:
            download.close()
            raise
        return download

    @property
    def replaced(self) -> bool:
        return self.finished and self._to_replace is not None

    @property
    def reused_bytes(self) -> int:
        return max(self._kept_bytes, self._local.reused_bytes if self._local else 0)

    @property
    def _finder(self) -> PacketFinder | None:
        return self._local.finder if self._local else None

    @property
    def sought(self) -> Sequence[int]:
        return self._finder.blocks if self._finder else ()

    @property
    def old(self) -> OldPackets:
        return self._finder.found if self._finder else OldPackets()

    def search(
        self, index: Mapping[int, BlockIndex], takes_packed: bool, progress: OnBytes
    ) -> None:
        assert self._local is not None
        self._local.search(index, takes_packed, progress)

    def read_old(self, block: int, into: Rows) -> bool:
        return bool(self._finder and self._finder.read(block, into))

    def write_blocks(self, first_block: int, data: Buffer) -> None:
        view, size = byte_view(data), self.manifest.layout.block_bytes
        if len(view) % size:
            raise ValueError("only whole blocks can be written")
        blocks = range(first_block, min(first_block + len(view) // size, len(self.held)))
        with self._in_use() as content:
            if not (blocks and isinstance(content, Target) and (claim := self._partial.claim)):
                return
            if claim.lost:
                raise self._damaged()
            self._worth_keeping = True
            self.selection.write(content, first_block * size, view)
            claim.done += len(view)
        self.held[blocks.start : blocks.stop] = b"\1" * len(blocks)

    def read_block(self, block: int, into: Rows) -> None:
        with self._in_use() as content:
            try:
                self.selection.view(content).read_block(self.manifest, block, into)
            except IntegrityError:
                # Somebody else wrote here, so `finish` must not vouch for it.
                self.held[block] = 0
                raise

    def hold(self) -> None:
        """Do now what is slow in `finish`, so that it will take only a moment."""
        with self._ending, self._in_use() as content:
            if isinstance(content, Target):
                self._worth_keeping = True
                self._check_complete(content)
                content.sync()
                files = filter(content.tree.is_file, range(len(content.tree)))
                with system.explained("read", self.path):
                    content.vouched = {entry: _changed_at(content, entry) for entry in files}

    def finish(self, keeping: Keeping | None = None) -> None:
        """Sync the content and put it in place."""
        with self._ending, self._unless_taken_over():
            with self._in_use() as content:
                if not isinstance(content, Target):
                    return
                self._complete(content)
            # Closed for the rename: a close can fail, and NFS keeps an open file's old name.
            with self._files.closed():
                self._publish(keeping or self._destination.keeping)
                self.finished = True
                with suppress(OSError):  # the result is the user's now, to move at once
                    self._open_result()
            if receipts := self._destination.receipts:
                receipts.confirm(self.path)
            self._partial.clear()
            self._partial.release()
            output.warn_of_broken_links(self.selection, self.path)

    def close(self) -> None:
        """Let go of the files and the claim. What was stored stays, ready to be resumed."""
        with self._ending:
            with suppress(DiskError), self._files.closed():  # a resume hashes what did arrive
                pass
            self._close_old_copies()
            self.selection.close()
            if self.finished and not self.selection.is_all:
                self._partial.prune()  # on NFS, the margins have kept it until now
            if self._partial.claim and not self._worth_keeping:
                discard(self._partial.content)
            self._partial.release()
            while self._made_parents:
                with suppress(OSError):  # only empty folders go
                    self._made_parents.pop(0).rmdir()

    def _close_old_copies(self) -> None:
        """An open file would keep its space, after it has been replaced."""
        if self._finder:
            self._finder.close()

    def _open_result(self) -> None:
        root = os.open(self.path, READ)
        self._files.content = Content(self.selection.tree, root, self.path, time.time_ns())

    def _adopt_copy(self) -> None:
        with system.explained("read", self.path):
            self._open_result()
        self.held[:] = b"\1" * len(self.held)
        self.finished = True
        if receipts := self._destination.receipts:
            receipts.adopt(self.path, self.selection.tree)
        # A crash just after the rename leaves a partial. One that is in use stays.
        if os.path.lexists(self._partial.folder) and not self._destination.keeping.partial:
            with suppress(DiskError):
                self._partial.acquire()
                self._partial.clear()
            self._partial.release()

    def _prepare(self, found: output.Found, progress: OnBytes) -> None:
        partial = self._partial
        self._may_be_there = found.is_copy
        if found.is_output_folder:
            self._destination = replace(self._destination, force=False)
        try:
            self._to_replace = output.check_vacant(
                self.selection.tree, self.path, self._destination
            )
        except InTheWay:
            if found.has_changed():
                raise partial.taken() from None
            if not found.is_copy:
                raise
        self._made_parents = [each for each in self.path.parents if not os.path.lexists(each)]
        self._worth_keeping = True  # until it is known to hold nothing
        partial.acquire()
        if found.has_changed():  # its last owner has just finished
            raise partial.taken()
        with self._unless_taken_over():
            if self._to_replace:
                output.check_replaceable(partial, self._to_replace)
            self._collect_local_blocks(progress)

    def _collect_local_blocks(self, progress: OnBytes) -> None:
        selection, layout, partial = self.selection, self.manifest.layout, self._partial
        claim, reuse = partial.claim, self._destination.reuse
        assert claim is not None

        def checked(done: int, total: int) -> None:
            claim.done = done
            progress(done, total)

        old = self.path if self._to_replace or self._may_be_there else None
        was_kept = self._take_kept_file()
        resuming = self._worth_keeping = os.path.lexists(partial.content)
        zeros = layout.bytes_in(filter(selection.wants, self.manifest.zero_blocks))
        zeros += self._destination.zero_bytes
        if not (resuming or partial.spares):
            has_copies = old or reuse or kept.kept_versions(self.path)
            needed = 0 if has_copies else layout.bytes_in(selection.blocks) - zeros
            output.check_space(self.path, needed, len(selection.tree))
        root = preallocate.make_root(selection.tree, partial.content, self.path)
        target = self._files.content = Target(selection.tree, root, self.path, partial.replaced)
        hand_down = ReplacedCopy(selection.tree, self.path).hand_down if old else lambda *_: None
        preallocate.make_entries(target, lambda: progress(0, 0), hand_down)
        if not resuming:
            partial.check_rename()
        selection.open_margins(partial.folder)
        local = LocalBlocks(selection, target, partial, self.held, self.write_blocks, checked)
        self._local = local
        local.run(resuming, old, self._destination)
        self._kept_bytes = local.stored_bytes * was_kept
        self._worth_keeping = bool(local.written) or self.held.count(1) > len(local.zeros)
        claim.done = local.stored_bytes

    def _take_kept_file(self) -> bool:
        """A kept version that is one file is hashed where it lies, as a partial would be."""
        for each in kept.kept_versions(self.path):
            with suppress(OSError):
                is_wanted = each.digest == self.manifest.digest and not self.manifest.is_folder
                is_alone = each.path.lstat().st_nlink == 1
                if is_wanted and is_alone and not os.path.lexists(self._partial.content):
                    os.rename(each.path, self._partial.content)
                    return True
        return False

    def _complete(self, target: Target) -> None:
        """Bring what was stored into its last shape, and sync it."""
        self._check_complete(target)
        with self._unless_removed():
            replaced = ReplacedCopy(target.tree, self.path) if self._to_replace else None
            attributes.apply(target, replaced)
        if not self._is_intact(target):
            raise self._damaged()
        target.sync()

    def _check_complete(self, target: Target) -> None:
        """A file that an older copy has too, or that has been waiting, may have been changed."""
        if self.held.count(1) < len(self.selection.blocks):
            raise self._damaged()
        self._close_old_copies()
        target.end_writing()
        with self._unless_removed():
            doubted = {e for e, at in target.vouched.items() if _changed_at(target, e) != at}
        blocks = self.selection.blocks_of(doubted)
        verify(self.selection.view(target), self.manifest, blocks, lambda *_: None)

    @contextmanager
    def _unless_removed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if system.is_gone(error):
                raise self._damaged() from None
            raise system.disk_error("write", self.path, error) from error

    def _publish(self, keeping: Keeping) -> None:
        destination, partial = self._destination, self._partial
        receipts = destination.receipts
        may_replace = destination.force or bool(receipts and receipts.owns(self.path))
        if self._may_be_there or (self._to_replace and not may_replace):
            if output.is_copy(self.selection, self.path, lambda *_: None):
                self._to_replace = None
                return
            if not may_replace and os.path.lexists(self.path):
                raise output.different(self.path, destination, self.is_output_folder)
        if receipts:
            receipts.intend(self.path, partial.content, self.manifest)
        output.publish(self.selection, partial, may_replace, self._to_replace, keeping.replaced)

    def _damaged(self) -> IntegrityError:
        return IntegrityError(
            f"{printable(self._partial.folder)} is incomplete or was changed during the "
            "fetch; run the same command again to mend it"
        )

    def _is_intact(self, content: Content) -> bool:
        """Whether the name about to be renamed is still what was written to, in its shape."""
        try:
            same = os.path.samestat(os.fstat(content.root), self._partial.content.lstat())
        except OSError:
            return False
        return same and listing.has_shape(content, lambda: None)

    @contextmanager
    def _unless_taken_over(self) -> Iterator[None]:
        """A fetch that took over explains whatever went wrong with our files."""
        try:
            yield
        except (DiskError, IntegrityError):
            if self._partial.is_taken_over():
                raise self._partial.taken() from None
            raise

    @contextmanager
    def _in_use(self) -> Iterator[Content]:
        with self._files.borrowed() as content, self._unless_taken_over():
            if content is None:
                raise DiskError(f"the download of {printable(self.path)} is closed; open it again")
            yield content


def _changed_at(content: Content, entry: int) -> int:
    path = content.tree.path(entry)
    return (os.lstat(path, dir_fd=content.root) if entry else os.fstat(content.root)).st_ctime_ns
