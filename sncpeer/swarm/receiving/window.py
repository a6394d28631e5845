"""Which segments to receive next, and the terms for links that send without being asked.

A latecomer joins the crowd at the segment that is being dealt, so that it has something to give at
once. Beside that it fills in what the crowd has already, one segment at a time.
"""

from collections.abc import Sequence
from itertools import islice

from sncpeer.protocol.messages import Terms
from sncpeer.swarm.link import GAINED, Link
from sncpeer.swarm.sending.outlet import first_unset


def front(links: Sequence[Link]) -> int:
    """The segment after the last that a fetcher among the links has finished."""
    return max((link.done.rfind(GAINED) + 1 for link in links if _is_fetcher(link)), default=0)


def choose(
    done: bytearray,
    opened: list[int],
    links: Sequence[Link],
    least_front: int,
    width: int,
    in_order: bool,
) -> list[int]:
    """The segments to open beside those that are, the most urgent first."""
    first = [index for index in first_unset(done, width + len(opened)) if index not in opened]
    room = width - len(opened)
    if not links and not opened:
        return []
    # Links that go by the clock send the first few, whatever we do.
    if in_order or not all(link.exact for link in links):
        return first[:room]
    crowd_at = max(least_front, front(links))
    fresh = (crowd_at + i for i in first_unset(done[crowd_at:], width + len(opened)))
    # One place is kept for the segments that the crowd is past, if we lack any.
    behind = any(index < crowd_at for index in first) and not any(i < crowd_at for i in opened)
    new = list(islice((index for index in fresh if index not in opened), max(0, room - behind)))
    # The latest of them have the most holders, and those with the least to do.
    earlier = (crowd_at - 1 - i for i in first_unset(done[:crowd_at][::-1], width + len(opened)))
    return list(dict.fromkeys([*new, *(index for index in earlier if index not in opened)]))[:room]


def terms(links: Sequence[Link], for_good: bool) -> list[Terms]:
    """One holder deals, and the others share alike. `for_good`: the terms cannot be changed."""
    if len(links) == 1 and not for_good:
        return [Terms(share=1, sole=True)]
    holders = [link for link in links if link.holder]
    crowd = len(links) - len(holders) + 1 >= len(holders)
    dealer = min(holders, key=lambda link: link.opened_at) if holders and crowd else None
    return [Terms(share=1 / len(links), dealers=int(link is dealer)) for link in links]


def _is_fetcher(link: Link) -> bool:
    return link.near and not link.holder
