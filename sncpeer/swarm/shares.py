"""The terms that a receiver asks of its links, worked out from what each has delivered.

A link that falls behind its quota delivers less than its share, and the others' top-up makes that
good. So shares that follow deliveries move toward what each uplink can bear.
"""

from collections.abc import Sequence

from sncpeer.protocol.messages import Terms
from sncpeer.swarm.link import Link

_SLACK = 0.03  # relays are asked for a little more, as some of their packets are dependent
_FADE = 0.25  # what is left of a link's credit after a segment
_EVEN = 0.02  # the part of the whole that is split evenly, so that no link is written off
_NOTICEABLE = 0.02  # a smaller change of share, in proportion, is not worth a message


def welcome(link: Link, others: Sequence[Link]) -> None:
    """A new link starts as an average one."""
    link.credit = sum(other.credit for other in others) / len(others) if others else 0.0


def fade(links: Sequence[Link]) -> None:
    for link in links:
        link.credit *= _FADE


def terms(links: Sequence[Link], base: int, k: int) -> list[Terms]:
    """Terms for each link, for a receiver whose first unfinished segment is `base`."""
    if len(links) == 1:
        return [Terms(share=1, sole=True)]
    holders = sum(link.holder for link in links)
    ahead = sum(link.has(base) and not _wants(link, base + 1) for link in links)
    # A deal helps only a crowd that passes it around. Otherwise holders spread over all classes.
    dealers = holders if len(links) - ahead >= ahead else 0
    total = sum(link.credit for link in links)
    even = (_EVEN * total + k / 16) / len(links)  # a few early packets prove nothing
    whole = total + even * len(links)
    return [
        Terms(share=(link.credit + even) / whole, dealers=dealers)
        if link.holder
        else Terms(share=min(1.0, (1 + _SLACK) * (link.credit + even) / whole))
        for link in links
    ]


def differ(old: Terms, new: Terms) -> bool:
    moved = abs(new.share - old.share) > _NOTICEABLE * old.share
    return moved or (old.dealers, old.sole) != (new.dealers, new.sole)


def _wants(link: Link, segment: int) -> bool:
    return bool(link.window) and link.window[0] <= segment
