"""The manifest: the content's names, its code, and a digest of each block.

Version 1 holds no times and no owners, so the same content always has the same manifest. Version 2
is for archives alone, and adds links, permissions and times. Version 3 is for content at a URL,
and has its provenance in the place of the digests. The id vouches for who made it, not
for their good will: a `Manifest` exists only once all of it has been checked.
docs/internals/formats.md gives the bytes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from blake3 import blake3
from msgspec import DecodeError, Meta, Struct, msgpack
from numpy.typing import NDArray

from sncpeer import limits
from sncpeer.coding.spec import parse_code
from sncpeer.errors import IntegrityError
from sncpeer.protocol.archive import Columns
from sncpeer.protocol.layout import Layout, ceil_div
from sncpeer.protocol.names import Tree
from sncpeer.protocol.provenance import Provenance
from sncpeer.text import format_bytes, printable

_PLAIN, _ARCHIVE, _REMOTE = 1, 2, 3  # versions
DIGEST_BYTES = 32

Buffer = bytes | bytearray | memoryview | NDArray[np.uint8]


class _Fields(Struct, forbid_unknown_fields=True):
    code: Annotated[str, Meta(max_length=limits.MAX_SPEC_LENGTH)]
    packet_bytes: Annotated[
        int, Meta(gt=0, le=limits.MAX_PACKET_BYTES, multiple_of=limits.PACKET_ALIGNMENT)
    ]
    names: bytes
    parents: bytes
    kinds: bytes
    sizes: bytes
    digests: bytes

    def more(self) -> Columns | None:
        return None


class _ArchiveFields(_Fields):
    modes: bytes
    times: bytes
    targets: bytes
    originals: bytes

    def more(self) -> Columns:
        return Columns(self.modes, self.times, self.targets, self.originals)


class _RemoteFields(_Fields):
    provenance: Provenance


_MODELS: dict[int, type[_Fields]] = {
    _PLAIN: _Fields,
    _ARCHIVE: _ArchiveFields,
    _REMOTE: _RemoteFields,
}


@dataclass(frozen=True, eq=False)
class Manifest:
    tree: Tree = field(repr=False)
    layout: Layout = field(repr=False)
    block_digests: bytes | bytearray = field(repr=False)  # with a provenance, zeros until known
    encoded: bytes = field(repr=False)
    digest: bytes
    provenance: Provenance | None = field(default=None, repr=False)

    @classmethod
    def build(cls, tree: Tree, layout: Layout, block_digests: bytes) -> Self:
        encoded = _encode(tree, layout, block_digests)
        return cls(tree, layout, block_digests, encoded, blake3(encoded).digest())

    @classmethod
    def without_digests(cls, tree: Tree, layout: Layout, provenance: Provenance) -> Self:
        return cls.decode(_encode(tree, layout, b"", provenance))

    @classmethod
    def decode(cls, data: bytes | bytearray | memoryview) -> Self:
        encoded = bytes(data)
        if encoded and encoded[0] > max(_MODELS):
            raise IntegrityError("the manifest comes from a newer sncpeer; upgrade to fetch it")
        try:
            fields = _unpack(encoded)
            tree = Tree(fields.names, fields.parents, fields.kinds, fields.sizes, fields.more())
            layout = Layout(tree.total_bytes, parse_code(fields.code), fields.packet_bytes)
            check_limits(tree, layout)
            provenance = fields.provenance if isinstance(fields, _RemoteFields) else None
            if provenance and len(provenance.checks) != len(tree):
                raise ValueError("it does not have one check for each entry")
            digests = bytearray(layout.blocks * DIGEST_BYTES) if provenance else fields.digests
            if len(digests) != layout.blocks * DIGEST_BYTES:
                raise ValueError("it does not have one digest for each block")
        except ValueError as error:
            raise IntegrityError(
                f"the manifest is refused: {printable(str(error))}; ask the sender to seed again"
            ) from error
        return cls(tree, layout, digests, encoded, blake3(encoded).digest(), provenance)

    @property
    def name(self) -> bytes:
        return self.tree.name(0)

    @property
    def is_folder(self) -> bool:
        return self.tree.is_folder(0)

    def matches(self, block: int, data: Buffer) -> bool:
        """Whether `data` is the whole block. Its zeros count too: they are mixed into packets."""
        view, length = byte_view(data), len(self.layout.span(block))
        return (
            len(view) == self.layout.block_bytes
            and view[length:].tobytes() == bytes(len(view) - length)
            and (length == 0 or self.has_digest(block, block_digest(view[:length])))
        )

    def blocks_of_file(self, entry: int) -> range:
        """The blocks that hold any of its bytes."""
        start = self.tree.start(entry)
        return self.layout.touching(start, start + self.tree.size(entry))

    def blocks_within(self, entry: int) -> range:
        """The blocks that hold nothing but its bytes."""
        start, size = self.tree.start(entry), self.layout.block_bytes
        stop = start + self.tree.size(entry)
        last = self.layout.blocks if stop == self.layout.size else stop // size
        return range(ceil_div(start, size), max(ceil_div(start, size), last))

    def has_digest(self, block: int, digest: bytes) -> bool:
        return self.block_digests.startswith(digest, block * DIGEST_BYTES)

    @cached_property
    def zero_blocks(self) -> list[int]:
        """The blocks that are all zeros, which their digests give away."""
        layout = self.layout
        if self.provenance or not layout.blocks:
            return []
        zeros, last = memoryview(bytes(layout.block_bytes)), layout.blocks - 1
        digests = np.frombuffer(self.block_digests, np.uint64).reshape(layout.blocks, -1)
        same = digests[:last] == np.frombuffer(block_digest(zeros), np.uint64)
        blocks: list[int] = np.flatnonzero(same.all(axis=1)).tolist()
        return blocks + [last] * self.has_digest(
            last, block_digest(zeros[: len(layout.span(last))])
        )


def block_digest(content: memoryview) -> bytes:
    return blake3(content).digest()


def byte_view(data: Buffer) -> memoryview:
    """Any contiguous buffer as flat bytes, without a copy."""
    return (data.data if isinstance(data, np.ndarray) else memoryview(data)).cast("B")


def check_limits(tree: Tree, layout: Layout) -> None:
    """Raise ValueError for what no fetcher would accept. A seeder asks before it hashes."""
    if layout.segment_bytes > limits.MAX_SEGMENT_BYTES:
        raise ValueError(f"its segments are larger than {format_bytes(limits.MAX_SEGMENT_BYTES)}")
    if layout.segments > limits.MAX_SEGMENTS:
        raise ValueError(f"its code cuts it into more than {limits.MAX_SEGMENTS:,} segments")
    # The digests' length field grows by three bytes at most.
    encoded_bytes = len(_encode(tree, layout, b"")) + 3 + layout.blocks * DIGEST_BYTES
    if encoded_bytes > limits.MAX_MANIFEST_BYTES:
        raise ValueError(f"its names and digests pass {format_bytes(limits.MAX_MANIFEST_BYTES)}")


def _encode(
    tree: Tree, layout: Layout, block_digests: bytes, provenance: Provenance | None = None
) -> bytes:
    version = _REMOTE if provenance else _ARCHIVE if tree.archive else _PLAIN
    fields = _MODELS[version](
        code=layout.code.spec,
        packet_bytes=layout.packet_bytes,
        names=tree.names,
        parents=tree.parents.tobytes(),
        kinds=tree.kinds,
        sizes=tree.sizes.tobytes(),
        digests=block_digests,
        **(tree.archive.columns._asdict() if tree.archive else {}),
        **({"provenance": provenance} if provenance else {}),
    )
    return bytes([version]) + msgpack.encode(fields)


def _unpack(encoded: bytes) -> _Fields:
    if len(encoded) > limits.MAX_MANIFEST_BYTES:
        raise ValueError(f"it is larger than {format_bytes(limits.MAX_MANIFEST_BYTES)}")
    if not (encoded and (model := _MODELS.get(encoded[0]))):
        raise ValueError("it has no version")
    try:
        return msgpack.decode(memoryview(encoded)[1:], type=model)
    except DecodeError as error:
        raise ValueError(str(error)[: limits.MAX_REASON_LENGTH]) from None
