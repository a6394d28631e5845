"""The packing in which a peer wants each block, and what its older data contributes."""

from sncpeer.protocol.old_packets import OldPackets
from sncpeer.protocol.packing import (
    ALWAYS,
    AUTO,
    FROM_BASE,
    NEVER,
    PLAIN,
    QUICKEST,
    SHORTEST,
    Mode,
)


class Wishes:
    def __init__(self, mode: Mode, old: OldPackets) -> None:
        self.own_mode = mode
        self.mode = mode  # as neighbours are told
        self.old = old
        if mode == NEVER:
            old.based = 0
        self.has_met_conflict = False  # two neighbours have chosen two packings for one block
        self._plain = 0  # a bit for each block that nobody could finish in the packing it had

    def of(self, block: int) -> int:
        """For a block of which nothing has come yet."""
        old = self.old
        if self.mode == NEVER or block in old.known or self._plain >> block & 1:
            return PLAIN
        if old.based >> block & 1:
            return FROM_BASE
        return SHORTEST if self.mode == ALWAYS or old.shorter_packed >> block & 1 else QUICKEST

    def hear(self, mode: Mode) -> None:
        """Relays cannot pack what they have not decoded, so `always` must reach the holder."""
        if mode == ALWAYS and self.mode == AUTO:
            self.mode = ALWAYS

    def want_plain(self, block: int) -> None:
        self._plain |= 1 << block

    def want_all_plain(self) -> None:
        self.mode, self.old.based = NEVER, 0

    def distrust_old(self, block: int) -> None:
        self.old.known.pop(block, None)
        self.old.based &= ~(1 << block)

    def finish(self) -> None:
        """All has come. The older copy is about to be replaced, and we are now only a sender."""
        self.mode, self.old.based = self.own_mode, 0
