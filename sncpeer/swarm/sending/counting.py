"""Turning a number into packets: which classes pay an `Ask`, and how soon.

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
from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.sending.debt import Debt, Run, Runs
from sncpeer.swarm.sending.ledger import Ledger

# A relay has paid its quota of a block by this part of full rank. At 1 all would wait for all.
_LEAD = 0.75


def debt_for(ask: Ask, code: Code, ledger: Ledger, complete: bool) -> Debt:
    """`complete` says that we have all of the segment."""
    if not ask.even:
        bridges = _bridges(code) if complete else []
        dense = min(ask.dense, ask.packets) if bridges else ask.packets
        shares = _round(bridges, ask.start, ask.packets - dense) | {code.whole: dense}
        runs = Runs(Run(c, None, count) for c, count in shares.items() if count)
        return Debt(runs, may_wait=dense < ask.packets / 2)
    blocks = [block for block, has in enumerate(ledger.held) if not has]
    if not complete:
        return Debt(quota=_round(blocks, ask.start, ask.packets))
    if ask.packets >= ledger.lacking:
        return copy(ledger)
    shares = _round(blocks, ask.start, ask.packets)
    return Debt(Runs(Run(block, None, count) for block, count in shares.items()), may_wait=True)


def copy(ledger: Ledger) -> Debt:
    """All that a receiver lacks which has no other source. A unit vector is a combination too."""
    blocks = range(len(ledger.held))
    return Debt(Runs(Run(b, *gap) for b in blocks for gap in ledger.gaps(b)), may_wait=True)


def release(debt: Debt, segment: Segment, block: int, ledger: Ledger, early: int) -> bool:
    """Make more of a block's quota payable, and say whether there is any.

    It goes out as our own rank grows, so that the last packets mix in the most. `early` packets may
    go ahead of that, or no block would ever get started.
    """
    if not (quota := debt.quota.get(block)):
        return False
    rank, size, gone = segment.rank(block), segment.code.block_size, debt.released.get(block, 0)
    due = min(quota, early + int(quota * rank / (_LEAD * size))) - gone
    waiting = sum(run.packets for run in debt.runs if run.class_index == block)
    if rank < size:
        due = min(due, ledger.room(block, rank) - waiting)
    if due <= 0:
        return False
    if waiting and debt.runs[-1].class_index == block:
        debt.runs[-1] = Run(block, None, debt.runs[-1].packets + due)
    else:
        debt.runs.append(Run(block, None, due))
    debt.released[block] = gone + due
    if gone + due == quota:
        del debt.quota[block]
    return True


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
    """The classes that overlap the blocks, if they are alike and cover every packet alike."""
    bridges = list(range(code.blocks, code.whole))
    if len({code.sizes[c] for c in bridges}) != 1 or code.sizes[code.blocks] <= code.block_size:
        return []
    cover = np.bincount(np.concatenate([code.classes[c] for c in bridges]), minlength=code.k)
    return bridges if cover.min() == cover.max() else []
