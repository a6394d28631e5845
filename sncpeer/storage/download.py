"""The fetcher's side: store verified blocks, serve them back, and name the result at the end.

A block is marked as held only once it is written, or has been hashed where it lies. The output's
name is given by one rename, after every block is held and synced. So a crash at any moment
leaves the old output or the new one, and a partial from which the same command goes on.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.protocol.manifest import Buffer, Manifest, byte_view
from sncpeer.storage import listing, skeleton, system
from sncpeer.storage.content import READ, Content, Progress, Segment
from sncpeer.storage.output import check_space, check_vacant, locate, make_parents, publish
from sncpeer.storage.partial import Partial
from sncpeer.text import printable


class Download:
    def __init__(self, manifest: Manifest, path: Path, force: bool) -> None:
        self.manifest = manifest
        self.path = path
        self.finished = False
        self.held = bytearray(manifest.layout.blocks)
        self._force = force
        self._partial = Partial(path)
        self._to_replace: os.stat_result | None = None
        self._made_parents: list[Path] = []
        self._worth_keeping = True  # until the partial is ours and is known to hold nothing
        self._root: int | None = None
        self._root_lock = threading.Lock()
        self._ending = threading.Lock()  # finish and close exclude each other

    @classmethod
    def open(cls, manifest: Manifest, output: Path | None, force: bool, progress: Progress) -> Self:
        """Begin, resume or recognise a download. Progress is in bytes of rechecking."""
        path, is_copy = locate(manifest, output, progress)
        download = cls(manifest, path, force)
        try:
            if is_copy:
                download._adopt_copy()
            else:
                download._prepare(progress)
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
        if self.finished or not blocks:
            return
        with self._content() as content:
            self._worth_keeping = True
            content.write(first_block * size, view)
        self.held[blocks.start : blocks.stop] = b"\1" * len(blocks)

    def read_segment(self, index: int, into: Segment | None = None) -> Segment:
        """A segment's k packets: the blocks held when the call began, verified, and zeros."""
        blocks = self.manifest.layout.blocks_of(index)
        wanted = [block for block in blocks if self.held[block]]
        with self._content() as content:
            try:
                return content.read_segment(self.manifest, index, wanted, into)
            except IntegrityError:
                # Somebody else wrote here, so `finish` must not vouch for it.
                self.held[blocks.start : blocks.stop] = bytes(len(blocks))
                raise

    def finish(self) -> None:
        """Sync the content and give it the output's name."""
        with self._ending, self._content() as content:
            if self.finished:
                return
            if 0 in self.held or not self._is_intact(content):
                raise IntegrityError(
                    f"{printable(self._partial.folder)} is incomplete or was changed during the "
                    "fetch; run the same command again to mend it"
                )
            content.sync()
            publish(self._partial, self._force, self._to_replace)
            self.finished = True
            self._clear_partial()

    def close(self) -> None:
        """Let go of the files and the lock. What was stored stays, ready to be resumed."""
        with self._ending:
            with self._root_lock:
                root, self._root = self._root, None
            if root is not None:
                os.close(root)
            if not (self.finished or self._worth_keeping):
                self._partial.discard(self._partial.content)
                self._worth_keeping = True  # from here on the name may be another fetch's
            self._partial.release()
            while self._made_parents:
                with suppress(OSError):  # only empty folders go
                    self._made_parents.pop(0).rmdir()

    def _adopt_copy(self) -> None:
        with system.explained("read", self.path):
            self._root = os.open(self.path, READ)
        self.held[:] = b"\1" * len(self.held)
        self.finished = True
        # A crash just after the rename leaves a partial. One that is in use stays.
        if os.path.lexists(self._partial.folder):
            with suppress(DiskError):
                self._partial.acquire()
                self._clear_partial()

    def _prepare(self, progress: Progress) -> None:
        tree, layout = self.manifest.tree, self.manifest.layout
        self._to_replace = check_vacant(self.manifest, self.path, self._force)
        self._made_parents = make_parents(self.path)
        self._partial.acquire()
        resuming = self._worth_keeping = os.path.lexists(self._partial.content)
        if not resuming:
            check_space(self.path, layout.size, len(tree))
        self._root = skeleton.make_root(tree, self._partial.content, self.path)
        content = Content(tree, self._root, self.path)
        skeleton.make_entries(content, lambda: progress(0, 0))
        if resuming:
            written = skeleton.written_blocks(content, layout, lambda: progress(0, 0))
            written_bytes = sum(len(layout.span(block)) for block in written)
            check_space(self.path, layout.size - written_bytes, 0)
            done = 0
            for block, data in content.blocks(layout, written):
                self.held[block] = self.manifest.matches(block, data)
                done += len(layout.span(block))
                progress(done, written_bytes)
            self._worth_keeping = bool(written)

    def _is_intact(self, content: Content) -> bool:
        """Whether the name about to be renamed is still what was written to, in its shape."""
        try:
            same = os.path.samestat(os.fstat(content.root), self._partial.content.lstat())
        except OSError:
            return False
        return same and listing.has_shape(content, lambda: None)

    def _clear_partial(self) -> None:
        self._partial.discard(self._partial.content)
        self._partial.discard(self._partial.replaced)
        self._partial.release()

    @contextmanager
    def _content(self) -> Iterator[Content]:
        # Each call works on its own descriptor, which `close` cannot pull from under it.
        with self._root_lock, system.explained("open", self.path):
            if self._root is None:
                raise DiskError(f"the download of {printable(self.path)} is closed; open it again")
            root = os.dup(self._root)
        with system.closing(root):
            yield Content(self.manifest.tree, root, self.path)
