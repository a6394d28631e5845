"""All that a transfer knows of storage: where blocks come from, and where they go."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from sncpeer.protocol.manifest import Buffer, Manifest
from sncpeer.protocol.messages import BlockIndex
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.storage.read.content import OnBytes, Rows
from sncpeer.storage.reuse.base import Base
from sncpeer.storage.write.destination import Keeping
from sncpeer.storage.write.selection import Selection


class BlockSource(Protocol):
    manifest: Manifest
    held: bytearray  # a byte for each block, set if it can be read

    def read_block(self, block: int, into: Rows) -> None:
        """A held block's packets, verified, with the padding zeroed."""

    @property
    def base(self) -> Base | None:
        """An earlier version, that fetchers may have too."""

    @property
    def old(self) -> OldPackets: ...

    def read_old(self, block: int, into: Rows) -> bool:
        """What `old` has of a block. False if it is seen to have changed."""


class BlockSink(BlockSource, Protocol):
    """The result of a fetch. It is a source too, of the blocks that it holds."""

    path: Path
    selection: Selection  # of the content's files
    streams: bool  # blocks must come in order, and cannot be read back
    finished: bool
    is_output_folder: bool  # the path is the folder that `-o` names, so `--force` is not for it

    @property
    def replaced(self) -> bool:
        """Whether the result has taken the place of something else."""

    @property
    def reused_bytes(self) -> int: ...

    @property
    def sought(self) -> Sequence[int]:
        """The blocks that it lacks, if older copies may hold parts of them."""

    def search(
        self, index: Mapping[int, BlockIndex], takes_packed: bool, progress: OnBytes
    ) -> None:
        """Look for those blocks, and add to `held` and `old`."""

    def write_blocks(self, first_block: int, data: Buffer) -> None:
        """Store consecutive whole blocks, which the caller has verified. Padding is dropped."""

    def hold(self) -> None:
        """All blocks have been written, and the result is to wait. Get it ready."""

    def finish(self, keeping: Keeping | None = None) -> None:
        """All blocks have been written. Make the result complete, and put it in place."""

    def close(self) -> None: ...
