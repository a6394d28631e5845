"""What older data on a peer's disk is good for, in the blocks that it does not give whole."""

from dataclasses import dataclass, field


@dataclass
class OldPackets:
    """None of it is verified. A peer takes out what it has found to be wrong, or cannot use."""

    known: dict[int, int] = field(default_factory=dict)  # by block, a bit for each packet there
    based: int = 0  # a bit for each block whose base is there
    # A bit for each block of which some packets are there, but so few that it is shorter packed.
    shorter_packed: int = 0
