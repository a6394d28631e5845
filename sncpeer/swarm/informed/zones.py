"""Who brings which blocks into a zone, so that about one copy crosses its border.

Blocks are split into a few shares. Every peer draws a ticket for each share, and the lowest ticket
in the zone imports that share. Each peer tells its neighbours the lowest that it has heard of, and
from how many links away, so all agree in a few round trips, whatever the zone's size. The ticket of
a peer that has gone is passed round with a growing distance, until that is too far to count.
"""

from collections.abc import Iterable, Sequence

Claim = tuple[int, int]  # a ticket, and the links between us and its owner
HOLDER, NOBODY = 0, 1 << 32  # the tickets of a peer that has it all, and of one that cannot import
_FARTHEST = 12


def lowest_claims(own: Sequence[int], heard: Iterable[Sequence[Claim]]) -> tuple[Claim, ...]:
    """For each share. `heard` has what each neighbour in our zone has told us."""
    claims = [(ticket, 0) for ticket in own]
    for theirs in heard:
        for share, (ticket, distance) in enumerate(theirs):
            if 0 <= ticket < NOBODY and 0 <= distance < _FARTHEST:
                claims[share] = min(claims[share], (ticket, distance + 1))
    return tuple(claims)


def own_shares(claims: Sequence[Claim], is_cut_off: bool) -> int:
    """A bit for each share that is ours to import. One that gets nothing helps itself to all."""
    return sum(1 << share for share, claim in enumerate(claims) if is_cut_off or not claim[1])
