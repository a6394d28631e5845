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
from pathlib import Path
from typing import Self

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import Buffer, Manifest, byte_view
from sncpeer.storage import listing, output, salvage, skeleton, system
from sncpeer.storage.content import READ, Content, Progress, Segment
from sncpeer.storage.lender import Lender
from sncpeer.storage.partial import Partial
from sncpeer.storage.rival import InTheWay
from sncpeer.storage.target import Target
from sncpeer.text import printable


class Download:
    def __init__(self, manifest: Manifest, path: Path, force: bool) -> None:
        self.manifest = manifest
        self.path = path
        self.finished = False
        self.held = bytearray(manifest.layout.blocks)
        self._force = force
        self._partial = Partial(manifest, path)
        self._to_replace: os.stat_result | None = None
        self._made_parents: list[Path] = []
        self._worth_keeping = False
        self._lender = Lender()  # of a Target until it is finished
        self._ending = threading.Lock()  # finish and close exclude each other

    @classmethod
    def open(cls, manifest: Manifest, where: Path | None, force: bool, progress: Progress) -> Self:
        """Begin, resume or recognise a download. Progress is in bytes of rechecking."""
        found = output.locate(manifest, where, progress)
        download = cls(manifest, found.path, force)
        try:
            if found.is_copy:
                download._adopt_copy()
            else:
                download._prepare(found, progress)
        except BaseException:
            download.close()
            raise
        return download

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
            content.write(first_block * size, view)
            claim.done += len(view)
        self.held[blocks.start : blocks.stop] = b"\1" * len(blocks)

    def read_segment(self, index: int, into: Segment | None = None) -> Segment:
        """A segment's k packets: the blocks held when the call began, verified, and zeros."""
        blocks = self.manifest.layout.blocks_of(index)
        wanted = [block for block in blocks if self.held[block]]
        with self._in_use() as content:
            try:
                return content.read_segment(self.manifest, index, wanted, into)
            except IntegrityError:
                # Somebody else wrote here, so `finish` must not vouch for it.
                self.held[blocks.start : blocks.stop] = bytes(len(blocks))
                raise

    def finish(self) -> None:
        """Sync the content and give it the output's name."""
        with self._ending, self._unless_ousted():
            with self._in_use() as content:
                if not isinstance(content, Target):
                    return
                if 0 in self.held or not self._is_intact(content):
                    raise self._spoilt()
                content.sync()
            # Closed for the rename: a close can fail, and NFS keeps an open file's old name.
            with self._lender.closed():
                output.publish(self.manifest, self._partial, self._force, self._to_replace)
                self.finished = True
                with suppress(OSError):  # the result is the user's now, to move at once
                    self._open_result()
            self._partial.clear()
            self._partial.release()

    def close(self) -> None:
        """Let go of the files and the claim. What was stored stays, ready to be resumed."""
        with self._ending:
            with suppress(DiskError), self._lender.closed():  # a resume hashes what did arrive
                pass
            if self._partial.claim and not self._worth_keeping:
                self._partial.discard(self._partial.content)
            self._partial.release()
            while self._made_parents:
                with suppress(OSError):  # only empty folders go
                    self._made_parents.pop(0).rmdir()

    def _open_result(self) -> None:
        root = os.open(self.path, READ)
        self._lender.content = Content(self.manifest.tree, root, self.path, time.time_ns())

    def _adopt_copy(self) -> None:
        with system.explained("read", self.path):
            self._open_result()
        self.held[:] = b"\1" * len(self.held)
        self.finished = True
        # A crash just after the rename leaves a partial. One that is in use stays.
        if os.path.lexists(self._partial.folder):
            with suppress(DiskError):
                self._partial.acquire()
                self._partial.clear()
            self._partial.release()

    def _prepare(self, found: output.Found, progress: Progress) -> None:
        partial = self._partial
        try:
            self._to_replace = output.check_vacant(self.manifest, self.path, self._force)
        except InTheWay:
            if not found.has_changed():
                raise
            raise partial.taken() from None
        self._made_parents = [each for each in self.path.parents if not os.path.lexists(each)]
        self._worth_keeping = True  # until it is known to hold nothing
        partial.acquire()
        if found.has_changed():  # its last owner has just finished
            raise partial.taken()
        with self._unless_ousted():
            if self._to_replace:
                output.check_replaceable(partial, self._to_replace)
            self._resume(progress)

    def _resume(self, progress: Progress) -> None:
        tree, layout, partial = self.manifest.tree, self.manifest.layout, self._partial
        claim = partial.claim
        assert claim is not None

        def checked(done: int, total: int) -> None:
            claim.done = done
            progress(done, total)

        resuming = self._worth_keeping = os.path.lexists(partial.content)
        if not (resuming or partial.spares):
            output.check_space(self.path, layout.size, len(tree))
        root = skeleton.make_root(tree, partial.content, self.path)
        target = self._lender.content = Target(tree, root, self.path)
        skeleton.make_entries(target, lambda: progress(0, 0))
        written = (
            skeleton.written_blocks(target, layout, lambda: progress(0, 0)) if resuming else []
        )
        self._worth_keeping = bool(written)
        done, total = 0, sum(len(layout.span(block)) for block in written)
        for block, data in target.blocks(layout, written):
            self.held[block] = self.manifest.matches(block, data)
            done += len(layout.span(block))
            checked(done, total)
        while partial.spares:
            for block, data in salvage.good_blocks(
                self.manifest, partial.spares[-1], self.held, checked
            ):
                self.write_blocks(block, data)
            partial.discard(partial.spares.pop())
        stored = {*written, *(block for block, held in enumerate(self.held) if held)}
        claim.done = sum(len(layout.span(block)) for block in stored)
        output.check_space(self.path, layout.size - claim.done, 0)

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
