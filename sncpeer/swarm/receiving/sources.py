"""Whom to get a segment from. All of a crowd should choose alike, and each sees only its links."""

from collections import Counter
from collections.abc import Sequence

from sncpeer import limits
from sncpeer.protocol.messages import Join
from sncpeer.swarm.link import Link
from sncpeer.swarm.neighbours.membership import Membership
from sncpeer.swarm.receiving.window import front

_TOO_SLOW = 1 / 3  # of the fastest holder's pace, to be a dealer beside it


class Sources:
    def __init__(self, links: Sequence[Link], membership: Membership) -> None:
        self._links = links
        self._membership = membership
        self._joins: dict[Link, dict[int, Join]] = {}  # the deals that neighbours have joined
        self.proven: set[Link] = set()  # have paid an order, so that their pace is no first burst
        self.joined: Join | None = None  # by ourselves, last
        self.front = 0  # where a holder said that the crowd is

    def overhear(self, link: Link, join: Join) -> None:
        joins = self._joins.setdefault(link, {})
        joins[join.segment] = join
        if len(joins) > 2 * limits.MAX_WINDOW:
            del joins[next(iter(joins))]

    def forget(self, link: Link) -> None:
        self._joins.pop(link, None)
        self.proven.discard(link)

    def has_joined(self, link: Link, deal: Join) -> bool:
        """Or may yet, as it is still in an earlier deal of the segment."""
        join = self._joins.get(link, {}).get(deal.segment)
        return join is not None and (join.name == deal.name or join.turn < deal.turn)

    def is_spread(self, index: int) -> bool:
        """Whether the crowd is past dealing the segment."""
        return any(
            link.near and link.has(index) and not (link.brought(index) or link.suspect)
            for link in self._links
        )

    def dealers(self, index: int, now: float) -> list[bytes]:
        """Those that brought the segment with them, as holders do, and are fit to deal."""
        holders = nearest([link for link in self._links if link.subscribed and link.brought(index)])
        # Where holders outnumber the crowd, their uplinks count for more than its own.
        others = max(len(self._links), self._membership.book.count(self._membership.zone, now))
        if 2 * len(holders) > others + 1:
            return []
        fastest = max((link.rate for link in holders if link in self.proven), default=0)
        return sorted(link.peer_id for link in holders if not 0 < link.rate < _TOO_SLOW * fastest)

    def feeds_crowd(self, link: Link, now: float) -> bool:
        """Whether it is dealing to others, as a latecomer finds before it has joined in."""
        if not link.deals or (index := front(self._links)) >= len(link.done):
            return False
        wanted = any(each.near and each.wants(index) for each in self._links)
        return wanted and link.peer_id in self.dealers(index, now)

    def choose_dealer(self, index: int, turn: int, now: float) -> bytes | None:
        """Dealers take the segments in turn. If a crowd disagrees, it only splits in two."""
        membership = self._membership
        if self.is_spread(index) or (index < self.front and not membership.is_settled(now)):
            return None
        able = self.dealers(index, now)
        joins = [each[index] for each in self._joins.values() if index in each]
        named = Counter(join.dealer for join in joins if join.turn == turn)
        ours = any(link.brought(index) and link.near for link in self._links)
        if followed := [name for name in named if name in able or not ours]:
            return min(followed, key=lambda name: (-named[name], name))
        if not able:
            return None
        last = self.joined
        turns = (
            index - last.segment + able.index(last.dealer)
            if last and last.dealer in able
            else index
        )
        return able[turns % len(able)]

    def leads(self, index: int) -> bool:
        """One of those that lack a segment gets it from afar, and the rest get it from that one."""
        own = self._membership.peer_id
        mates = [
            link.peer_id
            for link in self._links
            if link.near and link.exact and link.wants(index) and not (link.suspect or link.streams)
        ]
        return sorted([own, *mates])[index % (len(mates) + 1)] == own


def nearest(links: list[Link]) -> list[Link]:
    return [link for link in links if link.near] or links


def split(count: int, rates: list[float], debts: list[int], seconds: float) -> list[int]:
    """Share packets among links so that they finish together, what they owe already included.

    Links that are not needed to finish within `seconds` get none: each costs a read of the segment,
    and a link that sends it all need not code it.
    """
    used: list[int] = []
    owed, rate = float(count), 0.0
    for i in sorted(range(len(rates)), key=lambda i: (debts[i] + 1) / rates[i]):
        if used and owed / rate <= max(seconds, debts[i] / rates[i]):
            break
        used.append(i)
        owed, rate = owed + debts[i], rate + rates[i]
    shares, exact, given = [0] * len(rates), 0.0, 0
    for i in used:
        exact += max(0.0, owed / rate * rates[i] - debts[i])
        shares[i] = min(count, round(exact)) - given
        given += shares[i]
    shares[used[0]] += count - given
    return shares
