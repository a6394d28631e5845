"""Making a block's index, with which a fetcher looks for its packets in older data."""

import numpy as np

from sncpeer.protocol.compression import estimate
from sncpeer.protocol.messages import BlockIndex
from sncpeer.protocol.packing import DELTA
from sncpeer.storage.read.content import Rows
from sncpeer.storage.reuse.base import Base
from sncpeer.storage.reuse.rolling import sums_of


def index_of(block: int, rows: Rows, base: Base | None, packs: bool) -> BlockIndex:
    """A base is left out if it does not help, or if it is the block itself."""
    packed = min(1.0, estimate(rows).share) if packs else 1.0
    index = BlockIndex(block, sums_of(rows), b"", packed, 1.0)
    if base and packs:
        base_sums = base.lay(block, rows, old := np.empty_like(rows))
        if base_sums not in (b"", index.sums) and (best := estimate(rows, old)).method >= DELTA:
            return index._replace(base_sums=base_sums, delta=min(1.0, best.share))
    return index
