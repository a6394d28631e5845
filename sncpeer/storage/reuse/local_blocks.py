"""Getting every block that this machine has already, before any is asked of the swarm.

They come from an earlier run, from knowing that they are zeros, and from older copies. Older files
are cloned where the file system can do that. Otherwise an unchanged file of the copy that is being
replaced, or of a kept version, is shared by a hard link and never written to. The rest is copied.
"""

import os
import re
import stat
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from sncpeer import limits
from sncpeer.errors import DiskError
from sncpeer.protocol.messages import BlockIndex
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, OnBytes
from sncpeer.storage.read.hashing import good_blocks
from sncpeer.storage.reuse.find_packets import PacketFinder, is_worth_indexing
from sncpeer.storage.reuse.match_files import MatchedFiles, OldFile
from sncpeer.storage.reuse.old_copies import OldCopies
from sncpeer.storage.write import attributes, output, preallocate
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.storage.write.kept import kept_versions
from sncpeer.storage.write.partial import Partial, discard
from sncpeer.storage.write.selection import Selection
from sncpeer.storage.write.target import Target

_FREED_BYTES = 16 * limits.MIB  # of a spare at once; the disk needs this much room beyond one copy


class LocalBlocks:
    def __init__(
        self,
        selection: Selection,
        target: Target,
        partial: Partial,
        held: bytearray,
        store: Callable[[int, memoryview], None],
        progress: OnBytes,
    ) -> None:
        """`store` writes a verified block, and marks it in `held`."""
        self._selection, self._manifest = selection, selection.manifest
        self._tree, self._layout = self._manifest.tree, self._manifest.layout
        self._target, self._partial = target, partial
        self._held, self._store, self._progress = held, store, progress
        self.zeros = {block for block in self._manifest.zero_blocks if selection.wants(block)}
        self.written: Sequence[int] = ()  # blocks that took up space before any was copied
        self._reused: set[int] = set()
        self.finder: PacketFinder | None = None  # if the copies may hold more of what is lacking

    @property
    def reused_bytes(self) -> int:
        """Of what is delivered."""
        blocks = self._reused - self.zeros
        if self._selection.is_all:
            in_part = self.finder.reused_bytes if self.finder else 0
            return min(self._layout.bytes_in(blocks) + in_part, self._layout.size)
        spans = map(self._layout.span, blocks)
        pieces = (each for span in spans for each in self._tree.pieces(span.start, span.stop))
        return sum(piece.length for piece in pieces if piece.entry in self._selection.places)

    @property
    def stored_bytes(self) -> int:
        """That need no more room on the disk."""
        held = (block for block, flag in enumerate(self._held) if flag)
        return self._layout.bytes_in({*self.written, *held})

    def run(self, resuming: bool, replaced: Path | None, destination: OutputOptions) -> None:
        with ExitStack() as stack:
            kept = kept_versions(self._partial.output)
            same = [each.path for each in kept if each.digest == self._manifest.digest]
            own = [self._open(p, stack, is_ours=True) for p in (*same, replaced) if p]
            others = [self._open(path, stack, is_ours=False) for path in destination.reuse]
            copies = [copy for copy in (*own, *others) if copy]
            matched = MatchedFiles.guess(self._manifest, copies, self._tick) if copies else None
            cloned = self._clone(matched) if matched and self._selection.is_all else set()
            self._target.is_blank = not (resuming or cloned)
            self._recheck(resuming or bool(cloned))
            self._reused = {block for block in cloned if self._held[block]}
            if matched and self._selection.is_all:
                places = *(each.path for each in kept), *self._partial.spares, self._partial.output
                shareable = [copy for copy in own if copy and not copy.path.is_symlink()]
                self._share(matched, shareable, [*places, *destination.also_ours])
            if resuming:
                self._recheck_shared()
            while self._partial.spares:
                self._salvage(self._partial.spares[-1])
                discard(self._partial.spares.pop())
            needed = self._layout.bytes_in(self._selection.blocks) - self.stored_bytes
            output.check_space(self._target.path, needed - destination.zero_bytes, 0)
            if matched:
                self._reused.update(self._copy(matched, self._lacking(matched)))
            for copy in copies if len(copies) > 1 else ():  # each may have other parts of a file
                alone = MatchedFiles.guess(self._manifest, [copy], self._tick)
                self._reused.update(self._copy(alone, self._lacking(alone)))
            lacking = [block for block in self._selection.blocks if not self._held[block]]
            needed, old = self._layout.bytes_in(lacking), sum(c.tree.total_bytes for c in copies)
            # No peer can index what has yet to be read from a URL.
            if matched and is_worth_indexing(needed, old) and not self._manifest.provenance:
                old_copies = OldCopies(copies, self._layout.packet_bytes)
                used = list(self._used(matched, old_copies))
                self.finder = PacketFinder(self._manifest, old_copies, used, lacking)

    def search(
        self, index: Mapping[int, BlockIndex], takes_packed: bool, progress: OnBytes
    ) -> None:
        assert self.finder is not None
        self._reused.update(self.finder.run(index, takes_packed, self._store, progress))

    def _used(self, matched: MatchedFiles, copies: OldCopies) -> Iterator[range]:
        """The parts of the copies that lie where the blocks that we hold do."""
        for run in re.finditer(b"\1+", bytes(self._held)):
            start, stop = (
                self._layout.span(run.start()).start,
                self._layout.span(run.end() - 1).stop,
            )
            self._tick()
            for entry, offset, length in self._tree.pieces(start, stop):
                if (old := matched.guesses.get(entry)) and offset < old.size:
                    place = copies.place_of(old)
                    yield range(place + offset, place + min(offset + length, old.size))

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

    def _large(self, matched: MatchedFiles) -> list[tuple[int, OldFile]]:
        least = self._layout.block_bytes
        return [
            (entry, old)
            for entry, old in matched.guesses.items()
            if self._tree.size(entry) >= least
        ]

    def _clone(self, matched: MatchedFiles) -> set[int]:
        """Returns the blocks that were touched. They are hashed where they now lie."""
        cloned: set[int] = set()
        unable: set[Content] = set()
        for entry, old in self._large(matched):
            if old.copy in unable or not os.access(old.copy.path_of(old.entry), os.R_OK):
                continue
            self._tick()
            size = self._tree.size(entry)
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
        target, selection = self._target, self._selection
        if has_data and selection.is_all:
            self.written = preallocate.written_blocks(target, self._layout, self._tick)
        elif has_data:
            self.written = selection.blocks
        for block in good_blocks(
            selection.view(target), self._manifest, self.written, self._progress
        ):
            self._held[block] = 1
        for block in self.zeros.intersection(self.written):
            if not self._held[block]:
                self._store(block, memoryview(bytes(self._layout.block_bytes)))
        for block in self.zeros:
            self._held[block] = 1

    def _share(self, matched: MatchedFiles, own: list[Content], places: Sequence[Path]) -> None:
        """`places` are all where we may have given a file another name."""
        files: dict[int, tuple[OldFile, os.stat_result]] = {}
        names, taken = cache(lambda: self._count_names(places)), set()
        for entry, old in self._large(matched):
            lacking = not all(self._held[block] for block in self._manifest.blocks_of_file(entry))
            if entry and old.entry and old.copy in own and lacking:
                with suppress(OSError):
                    status = os.lstat(old.copy.tree.path(old.entry), dir_fd=old.copy.root)
                    # Through a name that is not ours, it could be changed behind our back.
                    is_ours = status.st_nlink == 1 or status.st_nlink == names()[status.st_ino]
                    if (
                        is_ours
                        and status.st_ino not in taken
                        and self._may_share(entry, old, status)
                    ):
                        files[entry] = old, status
                        taken.add(status.st_ino)
        blocks = sorted(
            {block for entry in files for block in self._manifest.blocks_of_file(entry)}
        )
        good = good_blocks(matched, self._manifest, blocks, self._progress)
        for entry, (old, status) in files.items():
            # The blocks at its ends may differ for their other files. `Target` checks those.
            whole = self._manifest.blocks_within(entry) or self._manifest.blocks_of_file(entry)
            if good.issuperset(whole):
                with suppress(OSError):  # it is copied instead
                    self._link(entry, old, status, good)
        for block in good:
            span = self._layout.span(block)
            if all(
                each.entry in self._target.shared
                for each in self._tree.pieces(span.start, span.stop)
            ):
                self._held[block] = 1
                self._reused.add(block)

    def _recheck_shared(self) -> None:
        """An earlier run may have stored the rest of the blocks at the ends of shared files."""
        ends = [b for b in self._selection.blocks_of(self._target.shared) if not self._held[b]]
        for block in good_blocks(self._target, self._manifest, ends, self._progress):
            self._held[block] = 1

    def _count_names(self, places: Sequence[Path]) -> Counter[int]:
        """For each inode, in how many of the places it is."""
        counts: Counter[int] = Counter()
        for place in places:
            inodes: set[int] = set()
            for _, _, files, folder in os.fwalk(place) if os.path.isdir(place) else ():
                self._tick()
                inodes.update(os.lstat(name, dir_fd=folder).st_ino for name in files)
            counts.update(inodes)
        return counts

    def _may_share(self, entry: int, old: OldFile, status: os.stat_result) -> bool:
        keeps_owner = os.geteuid() == 0 and self._tree.path(entry) == old.copy.tree.path(old.entry)
        return (
            stat.S_ISREG(status.st_mode)
            and not status.st_mode & (stat.S_ISUID | stat.S_ISGID)
            and (status.st_uid == os.geteuid() or keeps_owner)
            and status.st_size == self._tree.size(entry)
            and attributes.fit(self._tree, entry, status)
            and not (self._tree.archive and self._tree.archive.times[entry] != status.st_mtime_ns)
        )

    def _link(self, entry: int, old: OldFile, hashed: os.stat_result, good: set[int]) -> None:
        path, aside, root = old.copy.tree.path(old.entry), self._partial.replaced, old.copy.root
        target, name = self._target, self._tree.path(entry)
        if os.lstat(path, dir_fd=root).st_ctime_ns != hashed.st_ctime_ns:
            return
        os.link(path, aside, src_dir_fd=root, follow_symlinks=False)
        try:
            status = aside.lstat()
            is_same = os.path.samestat(status, hashed) and status.st_mtime_ns == hashed.st_mtime_ns
            if is_same and status.st_nlink == hashed.st_nlink + 1:
                os.rename(aside, name, dst_dir_fd=target.root)
                target.shared.add(entry)
                target.vouched[entry] = 0  # until its time is known, it counts as changed
                for block in set(self._manifest.blocks_of_file(entry)) - good:
                    self._held[block] = 0  # it was held, if at all, by the file that has just gone
                target.vouched[entry] = os.lstat(name, dir_fd=target.root).st_ctime_ns
        finally:
            aside.unlink(missing_ok=True)

    def _lacking(self, matched: MatchedFiles) -> list[int]:
        possible = matched.possible()
        return [
            block for block in self._selection.blocks if possible[block] and not self._held[block]
        ]

    def _copy(
        self,
        matched: MatchedFiles,
        blocks: list[int],
        after: Callable[[int], None] = lambda _: None,
    ) -> list[int]:
        """Returns those of the blocks that were good."""
        good, size = [], self._layout.block_bytes
        for count, (block, data) in enumerate(matched.blocks(self._layout, blocks), 1):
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
            matched, freed = MatchedFiles.guess(self._manifest, [copy], self._tick), 0
            written = set(preallocate.written_blocks(matched, self._layout, self._tick))

            def free(block: int) -> None:
                nonlocal freed
                if (stop := self._layout.span(block).stop) - freed >= _FREED_BYTES:
                    for entry, offset, length in self._tree.pieces(freed, stop):
                        if old := matched.guesses.get(entry):
                            _free(old, offset, length)
                    freed = stop

            self._copy(matched, [b for b in self._lacking(matched) if b in written], free)


def _free(old: OldFile, offset: int, length: int) -> None:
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
