"""The fetcher's side: store verified blocks, serve them back, and name the result at the end.

A block is marked as held only once it is written, or has been hashed where it lies. The output's
name is given by one rename, after every block is held and synced. So a crash at any moment
leaves the old output or the new one, and a partial from which the same command goes on.

Any call raises `Taken` if another fetch has, or has taken, the partial.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import Buffer, Manifest, byte_view
from sncpeer.storage import attributes, listing, output, skeleton, system
from sncpeer.storage.choice import Choice
from sncpeer.storage.content import READ, Content, Progress, Rows
from sncpeer.storage.destination import Destination
from sncpeer.storage.gathering import Gathering
from sncpeer.storage.hashing import verify
from sncpeer.storage.lender import Lender
from sncpeer.storage.partial import Partial
from sncpeer.storage.rival import InTheWay
from sncpeer.storage.target import Target
from sncpeer.text import printable


class Download:
    def __init__(self, choice: Choice, path: Path, destination: Destination) -> None:
        self.choice = choice
        self.manifest = manifest = choice.manifest
        self.path = path
        self.finished = False
        self.held = bytearray(manifest.layout.blocks)
        self.reused_bytes = 0
        self.is_place = False  # the path is the folder that `-o` names, and so is never forced
        self._destination = destination
        self._may_be_there = False  # the chosen files are, by their names and sizes
        self._partial = Partial(manifest, path)
        self._to_replace: os.stat_result | None = None
        self._made_parents: list[Path] = []
        self._worth_keeping = False
        self._lender = Lender()  # of a Target until it is finished
        self._ending = threading.Lock()  # finish and close exclude each other

    @classmethod
    def open(cls, manifest: Manifest, destination: Destination, progress: Progress) -> Self:
        """Begin, resume or recognise a download. Progress is in bytes of rechecking."""
        choice = Choice(manifest, destination.only)
        found = output.locate(choice, destination, progress)
        download = cls(choice, found.path, destination)
        download.is_place = found.is_place
        try:
            if found.is_copy and choice.is_all:
                download._adopt_copy()
            else:
                download._prepare(found, progress)
        except BaseException:
            download.close()
            raise
        return download

    @property
    def replaced(self) -> bool:
        """Whether the result has taken the place of something else."""
        return self.finished and self._to_replace is not None

    def write_blocks(self, first_block: int, data: Buffer) -> None:
        """Store consecutive whole blocks, which the caller has verified. Padding is dropped."""
        view, size = byte_view(data), self.manifest.layout.block_bytes
        if len(view) % size:
            raise ValueError("only whole blocks can be written")
        blocks = range(first_block, min(first_block + len(view) // size, len(self.held)))
        with self._in_use() as content:
            if not (blocks and isinstance(content, Target) and (claim := self._partial.claim)):
                return
            if claim.lost:
                raise self._spoilt()
            self._worth_keeping = True
            self.choice.write(content, first_block * size, view)
            claim.done += len(view)
        self.held[blocks.start : blocks.stop] = b"\1" * len(blocks)

    def read_block(self, block: int, into: Rows) -> None:
        """A held block's packets, verified, with the padding zeroed."""
        with self._in_use() as content:
            try:
                self.choice.view(content).read_block(self.manifest, block, into)
            except IntegrityError:
                # Somebody else wrote here, so `finish` must not vouch for it.
                self.held[block] = 0
                raise

    def finish(self) -> None:
        """Sync the content and give it the output's name."""
        with self._ending, self._unless_ousted():
            with self._in_use() as content:
                if not isinstance(content, Target):
                    return
                self._complete(content)
            # Closed for the rename: a close can fail, and NFS keeps an open file's old name.
            with self._lender.closed():
                self._publish()
                self.finished = True
                with suppress(OSError):  # the result is the user's now, to move at once
                    self._open_result()
            if receipts := self._destination.receipts:
                receipts.confirm(self.path)
            self._partial.clear()
            self._partial.release()

    def close(self) -> None:
        """Let go of the files and the claim. What was stored stays, ready to be resumed."""
        with self._ending:
            with suppress(DiskError), self._lender.closed():  # a resume hashes what did arrive
                pass
            self.choice.close()
            if self.finished and not self.choice.is_all:
                self._partial.prune()  # on NFS, the margins have kept it until now
            if self._partial.claim and not self._worth_keeping:
                self._partial.discard(self._partial.content)
            self._partial.release()
            while self._made_parents:
                with suppress(OSError):  # only empty folders go
                    self._made_parents.pop(0).rmdir()

    def _open_result(self) -> None:
        root = os.open(self.path, READ)
        self._lender.content = Content(self.choice.tree, root, self.path, time.time_ns())

    def _adopt_copy(self) -> None:
        with system.explained("read", self.path):
            self._open_result()
        self.held[:] = b"\1" * len(self.held)
        self.finished = True
        if receipts := self._destination.receipts:
            receipts.adopt(self.path, self.choice.tree)
        # A crash just after the rename leaves a partial. One that is in use stays.
        if os.path.lexists(self._partial.folder):
            with suppress(DiskError):
                self._partial.acquire()
                self._partial.clear()
            self._partial.release()

    def _prepare(self, found: output.Found, progress: Progress) -> None:
        partial = self._partial
        self._may_be_there = found.is_copy
        if found.is_place:
            self._destination = replace(self._destination, force=False)
        try:
            self._to_replace = output.check_vacant(self.choice.tree, self.path, self._destination)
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
        with self._unless_ousted():
            if self._to_replace:
                output.check_replaceable(partial, self._to_replace)
            self._gather(progress)

    def _gather(self, progress: Progress) -> None:
        choice, layout, partial = self.choice, self.manifest.layout, self._partial
        claim, reuse = partial.claim, self._destination.reuse
        assert claim is not None

        def checked(done: int, total: int) -> None:
            claim.done = done
            progress(done, total)

        old = self.path if self._to_replace or self._may_be_there else None
        resuming = self._worth_keeping = os.path.lexists(partial.content)
        zeros = layout.bytes_in(filter(choice.wants, self.manifest.zero_blocks))
        if not (resuming or partial.spares):
            needed = 0 if old or reuse else layout.bytes_in(choice.blocks) - zeros
            output.check_space(self.path, needed, len(choice.tree))
        root = skeleton.make_root(choice.tree, partial.content, self.path)
        target = self._lender.content = Target(choice.tree, root, self.path)
        skeleton.make_entries(target, lambda: progress(0, 0))
        choice.open_margins(partial.folder)
        gathering = Gathering(choice, target, partial, self.held, self.write_blocks, checked)
        gathering.run(resuming, old, reuse)
        self.reused_bytes = gathering.reused_bytes
        self._worth_keeping = bool(gathering.written) or self.held.count(1) > len(gathering.zeros)
        claim.done = gathering.stored_bytes

    def _complete(self, target: Target) -> None:
        """Bring what was stored into its last shape, and sync it."""
        if self.held.count(1) < len(self.choice.blocks):
            raise self._spoilt()
        target.end_writing()
        try:
            self._check_shared(target)
            attributes.apply(target, self.path if self._to_replace else None)
        except OSError as error:
            if system.is_gone(error):
                raise self._spoilt() from None
            raise system.disk_error("write", self.path, error) from error
        if not self._is_intact(target):
            raise self._spoilt()
        target.sync()

    def _check_shared(self, target: Target) -> None:
        """A file that the old copy still has too may have been changed through that."""
        tree = target.tree
        for entry, changed_at in target.shared.items():
            if os.lstat(tree.path(entry), dir_fd=target.root).st_ctime_ns != changed_at:
                verify(target, self.manifest, self.manifest.blocks_of_file(entry), lambda *_: None)

    def _publish(self) -> None:
        destination, partial, receipts = (
            self._destination,
            self._partial,
            self._destination.receipts,
        )
        may_replace = destination.force or bool(receipts and receipts.owns(self.path))
        if self._may_be_there or (self._to_replace and not may_replace):
            if output.is_copy(self.choice, self.path, lambda *_: None):
                self._to_replace = None
                return
            if not may_replace and os.path.lexists(self.path):
                raise output.different(self.path, destination, self.is_place)
        if receipts:
            receipts.intend(self.path, partial.content, self.manifest)
        output.publish(self.choice, partial, may_replace, self._to_replace)

    def _spoilt(self) -> IntegrityError:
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
    def _unless_ousted(self) -> Iterator[None]:
        """A fetch that took over explains whatever went wrong with our files."""
        try:
            yield
        except (DiskError, IntegrityError):
            if self._partial.is_taken_over():
                raise self._partial.taken() from None
            raise

    @contextmanager
    def _in_use(self) -> Iterator[Content]:
        with self._lender.borrowed() as content, self._unless_ousted():
            if content is None:
                raise DiskError(f"the download of {printable(self.path)} is closed; open it again")
            yield content
