"""Turning a number into packets: which classes pay an `Ask`.

Classes are drawn without replacement, by all of a receiver's senders together: each is told how
many draws went to the others, and goes on round the classes from there. So no block gets more than
it has members, although nobody has named one.

What is missing after that could be anywhere, and is paid from the overlap. A bridge packet makes up
for any block, and a mix of the whole segment makes up for any packet, at four times the work.
"""

from functools import lru_cache

import numpy as np

from sncpeer.coding.code import Code
from sncpeer.protocol.messages import Ask
from sncpeer.swarm.sending.debt import Debt, Run, Runs
from sncpeer.swarm.sending.ledger import Ledger

_TURN = 4  # packets of one bridge at a time, which one pass over it makes


def debt_for(ask: Ask, code: Code, ledger: Ledger, complete: bool, assumed: bool) -> Debt:
    """`complete` says that we have all of the segment.

    An `assumed` ask was never sent, so other senders may have been given the same draws.
    """
    if not ask.even:
        dense = ask.dense if complete else ask.packets
        return Debt(overlap(code, ask.packets, dense, ask.start), may_wait=ask.packets > code.k / 4)
    if complete and ask.packets >= ledger.lacking:
        return copy(ledger)
    blocks = [block for block, has in enumerate(ledger.held) if not has]
    shares = _round(blocks, ask.start, ask.packets)
    if not complete:
        return Debt(quota=shares)
    before = _round(blocks, 0, ask.start)
    runs = Runs()
    for block, count in shares.items():
        first = before.get(block, 0)
        # Nobody else sends these members, so mixing would buy nothing.
        untouched = not assumed and ledger.lacks(block, first, count)
        runs.append(Run(block, count, first if untouched else None))
    return Debt(runs, may_wait=True)


def copy(ledger: Ledger) -> Debt:
    """All that a receiver lacks which has no other source. A unit vector is a combination too."""
    gaps = ((block, gap) for block in range(len(ledger.held)) for gap in ledger.gaps(block))
    return Debt(Runs(Run(block, count, first) for block, (first, count) in gaps), may_wait=True)


def overlap(code: Code, packets: int, dense: int, start: int = 0) -> Runs:
    """Packets that fill gaps wherever those are. The last `dense` mix the whole segment."""
    bridges = _bridges(code)
    dense = min(dense, packets) if bridges else packets
    shares = _round(bridges, start, packets - dense)
    # Bridges take turns, so that whatever is handed back leaves them alike.
    runs = Runs(
        Run(bridge, min(_TURN, count - sent))
        for sent in range(0, packets, _TURN)
        for bridge, count in shares.items()
        if sent < count
    )
    if dense:
        runs.append(Run(code.whole, dense))
    return runs


def _round(classes: list[int], start: int, count: int) -> dict[int, int]:
    """How many of draws `start` to `start + count` fall on each class, taking them in turn."""
    turn = len(classes)
    shares = {
        c: (start + count - place - 1) // turn - (start - place - 1) // turn
        for place, c in enumerate(classes)
    }
    return {c: share for c, share in shares.items() if share}


@lru_cache(maxsize=8)
def _bridges(code: Code) -> list[int]:
    """The classes that overlap the blocks, if they are large, alike, and cover all alike."""
    bridges = list(range(code.blocks, code.whole))
    if len({code.sizes[c] for c in bridges}) != 1 or code.sizes[code.blocks] <= code.block_size:
        return []
    cover = np.bincount(np.concatenate([code.classes[c] for c in bridges]), minlength=code.k)
    return bridges if cover.min() == cover.max() else []
