"""Which files of an output differ from a version, judged by their bytes and never by times.

A manifest's digests are of blocks, and the ends of a file share their blocks with other files. To
tell those apart, a follower notes a digest of each file's *ends*: all of it that lies in no block
of its own. Files for which none was noted are judged with their neighbours.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from sncpeer import limits
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Tree
from sncpeer.storage import system
from sncpeer.storage.read import listing
from sncpeer.storage.read.content import READ, Content, OnBytes
from sncpeer.storage.read.hashing import good_blocks
from sncpeer.storage.reuse.match_files import MatchedFiles, OldFile, same_paths
from sncpeer.storage.write.selection import Selection
from sncpeer.text import printable

# At most, for the ends of all files, the shortest first. A hook waits for this to be read.
_END_BYTES, _END_FILES = 64 * limits.MIB, 10_000

Ends = dict[int, bytes]  # by the manifest's entry


def digests_of_ends(selection: Selection, path: Path) -> Ends:
    """For a copy that has just been verified."""
    manifest, ends, left = selection.manifest, {}, _END_BYTES
    places = _places(selection)
    lengths = {entry: sum(map(len, _end_spans(manifest, entry))) for entry in places}
    with suppress(OSError), system.closing(os.open(path, READ)) as root:
        copy = Content(selection.tree, root, path)
        for entry in sorted(filter(lengths.get, places), key=lengths.__getitem__)[:_END_FILES]:
            if (left := left - lengths[entry]) < 0:
                break
            if digest := _digest_of_ends(manifest, entry, OldFile(copy, places[entry])):
                ends[entry] = digest
    return ends


def differences(
    selection: Selection, path: Path, ends: Ends, progress: OnBytes, in_full: bool
) -> list[str] | None:
    """Lines that are safe to print, such as `config.json was changed`.

    None if it cannot be listed or, unless they are wanted `in_full`, if names or sizes differ.
    """
    if path.is_symlink() or not (walked := listing.as_it_is(path)):
        return None
    manifest, tree, found = selection.manifest, selection.manifest.tree, walked.tree
    wanted, there = dict(_shapes(selection.tree)), dict(_shapes(found))
    changes = {name: "added" for name in there if name not in wanted}
    changes |= {bytes(each.path.relative_to("content")): "added" for each in walked.skipped}
    for name in [name for name in wanted if wanted[name] != there.get(name)]:
        changes[name] = "changed" if name in there else "removed"
    if changes and not in_full:
        return None
    with system.explained("read", path), system.closing(os.open(path, READ)) as root:
        copy, places = Content(found, root, path), _places(selection)
        twins = {
            entry: OldFile(copy, twin)
            for entry, twin in same_paths(tree, found, lambda: progress(0, 0))
            if entry in places and tree.path(entry) not in changes
        }
        bad = {e for e in ends.keys() & twins if _digest_of_ends(manifest, e, twins[e]) != ends[e]}
        changes |= {tree.path(entry): "changed" for entry in bad}
        unsure = _unsure(manifest, MatchedFiles(manifest, copy, twins), ends, bad, progress)
    changes |= {tree.path(entry): "changed" for entry, is_sure in unsure.items() if is_sure}
    doubts = {tree.path(entry): "perhaps changed" for entry in unsure}
    return [
        f"{printable(name or path.name)} was {how}"
        for name, how in sorted((changes or doubts).items())
        if not (name and os.path.dirname(name) in changes)  # a folder stands for all in it
    ]


def _unsure(
    manifest: Manifest, files: MatchedFiles, ends: Ends, bad: set[int], progress: OnBytes
) -> dict[int, bool]:
    """The files in blocks that do not match, and for each whether it alone can be to blame."""
    wanted = {
        block
        for entry in files.guesses.keys() - bad
        for block in (manifest.blocks_within if entry in ends else manifest.blocks_of_file)(entry)
    }
    blamed: dict[int, bool] = {}
    for block in wanted - good_blocks(files, manifest, sorted(wanted), progress):
        span = manifest.layout.span(block)
        entries = [piece.entry for piece in manifest.tree.pieces(span.start, span.stop)]
        is_explained = any(entry in bad or entry not in files.guesses for entry in entries)
        suspects = [e for e in entries if e in files.guesses and (e not in ends or entries == [e])]
        for entry in suspects:
            blamed[entry] = blamed.get(entry) or (len(suspects) == 1 and not is_explained)
    return blamed


def _places(selection: Selection) -> dict[int, int]:
    """For each of the manifest's files that is delivered, its entry in the selection's tree."""
    if not selection.is_all:
        return selection.places
    return {entry: entry for entry in filter(selection.tree.is_file, range(len(selection.tree)))}


def _shapes(tree: Tree) -> Iterator[tuple[bytes, object]]:
    targets = tree.archive.targets if tree.archive else {}
    for entry in range(len(tree)):
        shape = tree.is_folder(entry), tree.size(tree.original(entry)), targets.get(entry)
        yield tree.path(entry), shape


def _end_spans(manifest: Manifest, entry: int) -> list[range]:
    """As offsets in the file."""
    start, size = manifest.tree.start(entry), manifest.tree.size(entry)
    if not (own := manifest.blocks_within(entry)):
        return [range(size)]
    first, last = manifest.layout.span(own[0]), manifest.layout.span(own[-1])
    return [range(first.start - start), range(last.stop - start, size)]


def _digest_of_ends(manifest: Manifest, entry: int, file: OldFile) -> bytes:
    digest = blake3()
    for span in _end_spans(manifest, entry):
        data = memoryview(bytearray(len(span)))
        if not file.read(span.start, data):
            return b""
        digest.update(data)
    return digest.digest(16)
