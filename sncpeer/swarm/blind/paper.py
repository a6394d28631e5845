"""The paper's rule: independent draws by p among the classes held, whatever was sent before."""

from random import Random

from sncpeer.swarm.blind.neighbour import BlindNeighbour
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.holding.holdings import Holdings


def next_frame(holdings: Holdings, neighbour: BlindNeighbour, random: Random) -> Outgoing | None:
    code = holdings.code
    for index in neighbour.window:
        held = [c for c in range(len(code.p)) if holdings.rank(index, c)]
        if not held or _is_futile(holdings, neighbour, index):
            continue
        # All of the segment must be at hand first, or classes that are would be drawn more often.
        blocks = [b for b in holdings.layout.blocks_of(index) if holdings.verified[b]]
        if any(map(holdings.is_gone, blocks)):
            continue
        if not holdings.load_all(blocks):
            return None
        (drawn,) = random.choices(held, [code.p[c] for c in held])
        if source := holdings.source(index, drawn):
            mix = source.mix(1, random)
            neighbour.ledger(index).note_rows(drawn, mix.coefficients)
            return Outgoing(index, mix, holdings.vouches_for(index, drawn))
    return None


def _is_futile(holdings: Holdings, neighbour: BlindNeighbour, index: int) -> bool:
    """The paper never stops, but a swarm that has lost its origin should fall silent."""
    ledger, code = neighbour.ledger(index), holdings.code
    news = any(ledger.room(block, holdings.rank(index, block)) > 0 for block in range(code.blocks))
    neighbour.in_vain = 0 if news else neighbour.in_vain + 1
    return neighbour.in_vain > code.k
