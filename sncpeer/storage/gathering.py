"""Getting every block that this machine has already, before any is asked of the swarm.

They come from an earlier run, from knowing that they are zeros, and from older copies. Older files
are cloned where the file system can do that. Otherwise an unchanged file of the copy that is being
replaced is shared with it by a hard link, and never written to. The rest is copied.
"""

import os
import stat
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from sncpeer import limits
from sncpeer.errors import DiskError
from sncpeer.storage import attributes, listing, output, skeleton, system
from sncpeer.storage.choice import Choice
from sncpeer.storage.content import READ, Content, Progress
from sncpeer.storage.hashing import good_blocks
from sncpeer.storage.likeness import Likeness, Old
from sncpeer.storage.partial import Partial
from sncpeer.storage.target import Target

_FREED_BYTES = 16 * limits.MIB  # of a spare at once; the disk needs this much room beyond one copy


class Gathering:
    def __init__(
        self,
        choice: Choice,
        target: Target,
        partial: Partial,
        held: bytearray,
        store: Callable[[int, memoryview], None],
        progress: Progress,
    ) -> None:
        """`store` writes a verified block, and marks it in `held`."""
        self._choice, self._manifest, self._layout = choice, choice.manifest, choice.manifest.layout
        self._target, self._partial = target, partial
        self._held, self._store, self._progress = held, store, progress
        self.zeros = {block for block in self._manifest.zero_blocks if choice.wants(block)}
        self.written: Sequence[int] = ()  # blocks that took up space before any was copied
        self._reused: set[int] = set()

    @property
    def reused_bytes(self) -> int:
        """Of what is delivered."""
        blocks = self._reused - self.zeros
        if self._choice.is_all:
            return self._layout.bytes_in(blocks)
        spans = map(self._layout.span, blocks)
        pieces = (
            each for span in spans for each in self._manifest.tree.pieces(span.start, span.stop)
        )
        return sum(piece.length for piece in pieces if piece.entry in self._choice.places)

    @property
    def stored_bytes(self) -> int:
        """That need no more room on the disk."""
        held = (block for block, flag in enumerate(self._held) if flag)
        return self._layout.bytes_in({*self.written, *held})

    def run(self, resuming: bool, replaced: Path | None, reuse: Iterable[Path]) -> None:
        with ExitStack() as stack:
            ours = self._open(replaced, stack, is_ours=True) if replaced else None
            others = [self._open(path, stack, is_ours=False) for path in reuse]
            copies = [copy for copy in (ours, *others) if copy]
            likeness = Likeness(self._manifest, copies, self._tick) if copies else None
            cloned = self._clone(likeness) if likeness and self._choice.is_all else set()
            self._recheck(resuming or bool(cloned))
            self._reused = {block for block in cloned if self._held[block]}
            if likeness and ours and replaced and self._choice.is_all and not replaced.is_symlink():
                self._share(likeness, ours)
            while self._partial.spares:
                self._salvage(self._partial.spares[-1])
                self._partial.discard(self._partial.spares.pop())
            needed = self._layout.bytes_in(self._choice.blocks) - self.stored_bytes
            output.check_space(self._target.path, needed, 0)
            if likeness:
                self._reused.update(self._copy(likeness, self._lacking(likeness)))
            for copy in copies if len(copies) > 1 else ():  # each may have other parts of a file
                alone = Likeness(self._manifest, [copy], self._tick)
                self._reused.update(self._copy(alone, self._lacking(alone)))

    def _tick(self) -> None:
        self._progress(0, 0)

    def _open(self, path: Path, stack: ExitStack, is_ours: bool) -> Content | None:
        """What we put there may link to anywhere, so only the user's own links are followed."""
        try:
            with system.explained("read", path):
                if not (path.exists() and listing.is_content(path.stat())):
                    return None
                root = stack.enter_context(system.closing(os.open(path, READ)))
            named = path.absolute() if path.name not in ("", "..") else path.resolve()
            return Content(listing.walk(root, named, self._tick, archive=is_ours).tree, root, path)
        except ValueError:
            return None  # past the limits
        except DiskError:
            if is_ours:
                return None
            raise

    def _large(self, likeness: Likeness) -> list[tuple[int, Old]]:
        tree, least = self._manifest.tree, self._layout.block_bytes
        return [
            (entry, old) for entry, old in likeness.guesses.items() if tree.size(entry) >= least
        ]

    def _clone(self, likeness: Likeness) -> set[int]:
        """Returns the blocks that were touched. They are hashed where they now lie."""
        cloned: set[int] = set()
        unable: set[Content] = set()
        for entry, old in self._large(likeness):
            if old.copy in unable or not os.access(old.copy.path_of(old.entry), os.R_OK):
                continue
            self._tick()
            size = self._manifest.tree.size(entry)
            with (
                system.explained("write", self._target.path_of(entry)),
                old.copy.reading(old.entry) as source,
                system.closing(self._target.open(entry, os.O_RDWR | os.O_NOFOLLOW)) as file,
            ):
                if any(system.extents(file, 0, size)):
                    continue  # an earlier run has been at it
                os.ftruncate(file, 0)
                if system.clone(source, file):
                    cloned.update(self._manifest.blocks_of_file(entry))
                else:
                    unable.add(old.copy)
                os.ftruncate(file, size)
        return cloned

    def _recheck(self, has_data: bool) -> None:
        target, choice = self._target, self._choice
        if has_data and choice.is_all:
            self.written = skeleton.written_blocks(target, self._layout, self._tick)
        elif has_data:
            self.written = choice.blocks
        for block in good_blocks(choice.view(target), self._manifest, self.written, self._progress):
            self._held[block] = 1
        for block in self.zeros.intersection(self.written):
            if not self._held[block]:
                self._store(block, memoryview(bytes(self._layout.block_bytes)))
        for block in self.zeros:
            self._held[block] = 1

    def _share(self, likeness: Likeness, replaced: Content) -> None:
        files: dict[int, tuple[Old, os.stat_result]] = {}
        for entry, old in self._large(likeness):
            lacking = not all(self._held[block] for block in self._manifest.blocks_of_file(entry))
            if entry and old.entry and old.copy is replaced and lacking:
                with suppress(OSError):
                    status = os.lstat(replaced.tree.path(old.entry), dir_fd=replaced.root)
                    if self._may_share(entry, status):
                        files[entry] = old, status
        blocks = sorted(
            {block for entry in files for block in self._manifest.blocks_of_file(entry)}
        )
        good = good_blocks(likeness, self._manifest, blocks, self._progress)
        for entry, (old, status) in files.items():
            if good.issuperset(self._manifest.blocks_of_file(entry)):
                with suppress(OSError):  # it is copied instead
                    self._link(entry, old, status)
        tree = self._manifest.tree
        for block in good:
            span = self._layout.span(block)
            if all(
                each.entry in self._target.shared for each in tree.pieces(span.start, span.stop)
            ):
                self._held[block] = 1
                self._reused.add(block)

    def _may_share(self, entry: int, status: os.stat_result) -> bool:
        """A file with a second name would outlive the old copy, and could be changed by that."""
        tree = self._manifest.tree
        return (
            stat.S_ISREG(status.st_mode)
            and not status.st_mode & (stat.S_ISUID | stat.S_ISGID)
            and (status.st_nlink, status.st_uid) == (1, os.geteuid())
            and status.st_size == tree.size(entry)
            and attributes.fit(tree, entry, status)
            and not (tree.archive and tree.archive.times[entry] != status.st_mtime_ns)
        )

    def _link(self, entry: int, old: Old, hashed: os.stat_result) -> None:
        path, aside, root = old.copy.tree.path(old.entry), self._partial.replaced, old.copy.root
        if os.lstat(path, dir_fd=root).st_ctime_ns != hashed.st_ctime_ns:
            return
        os.link(path, aside, src_dir_fd=root, follow_symlinks=False)
        try:
            status = aside.lstat()
            is_same = os.path.samestat(status, hashed) and status.st_mtime_ns == hashed.st_mtime_ns
            if is_same and status.st_nlink == 2:
                name = self._manifest.tree.path(entry)
                self._target.shared[entry] = 0  # until its time is known, it counts as changed
                try:
                    os.rename(aside, name, dst_dir_fd=self._target.root)
                except OSError:
                    del self._target.shared[entry]
                    raise
                self._target.shared[entry] = os.lstat(name, dir_fd=self._target.root).st_ctime_ns
        finally:
            aside.unlink(missing_ok=True)

    def _lacking(self, likeness: Likeness) -> list[int]:
        possible = likeness.possible()
        return [block for block in self._choice.blocks if possible[block] and not self._held[block]]

    def _copy(
        self, likeness: Likeness, blocks: list[int], after: Callable[[int], None] = lambda _: None
    ) -> list[int]:
        """Returns those of the blocks that were good."""
        good, size = [], self._layout.block_bytes
        for count, (block, data) in enumerate(likeness.blocks(self._layout, blocks), 1):
            if self._manifest.matches(block, data):
                self._store(block, data)
                good.append(block)
            after(block)
            self._progress(count * size, len(blocks) * size)
        return good

    def _salvage(self, spare: Path) -> None:
        """A partial that must not be written to again gives up its space as it is copied."""
        with ExitStack() as stack:
            if spare.is_symlink() or not (copy := self._open(spare, stack, is_ours=True)):
                return
            likeness, freed = Likeness(self._manifest, [copy], self._tick), 0
            written = set(skeleton.written_blocks(likeness, self._layout, self._tick))

            def free(block: int) -> None:
                nonlocal freed
                if (stop := self._layout.span(block).stop) - freed >= _FREED_BYTES:
                    for entry, offset, length in self._manifest.tree.pieces(freed, stop):
                        if old := likeness.guesses.get(entry):
                            _free(old, offset, length)
                    freed = stop

            self._copy(likeness, [b for b in self._lacking(likeness) if b in written], free)


def _free(old: Old, offset: int, length: int) -> None:
    with suppress(OSError):
        if old.entry:
            file = system.open_beneath(old.copy.root, old.copy.tree.path(old.entry), os.O_WRONLY)
        else:
            file = os.open(old.copy.path, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        with system.closing(file):
            if os.fstat(file).st_nlink > 1:
                return  # it is shared with the copy that is in use
            if length == old.size:
                os.ftruncate(file, 0)  # a hole would leave the last page
            else:
                system.punch_hole(file, offset, length)
