"""The default schedule: draws by p without replacement, from what the sender alone knows.

This module settles the order. First comes what is all but sure to be new to the receiver: a copy
from a sole source, a holder's deal, a relay's quotas. Then come a relay's top-ups, and last
whatever a holder can add with an uplink that would otherwise be idle.
"""

import math
from collections.abc import Callable, Sequence
from random import Random

from sncpeer.coding.code import Code
from sncpeer.swarm.dealer import Dealer
from sncpeer.swarm.drawing import Drawer
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import Link
from sncpeer.swarm.pace import Pace
from sncpeer.swarm.relay import Relay
from sncpeer.swarm.schedule import Choice, Offer, Schedule
from sncpeer.swarm.segment import Segment


class BalancedSchedule(Schedule):
    def __init__(
        self, code: Code, links: Sequence[Link], now: Callable[[], float], random: Random
    ) -> None:
        super().__init__(code, links, now, random)
        self._pace = Pace(now())
        self._drawer = Drawer(code, random)
        self._dealer = Dealer(code, links, self._drawer, self._pace, now)
        self._relay = Relay(code, links, self._drawer, self._pace, now)

    def choose(self, link: Link, offers: list[Offer], limit: int, loading: bool) -> Choice | None:
        terms = link.terms
        assert terms is not None
        stored, relayed = [], []
        for segment, ledger in offers:
            if terms.sole and not segment.missing:
                return self._dealer.copy(segment, ledger, limit)
            if segment.stored:
                stored.append((segment, ledger))
                choice = terms.dealers and self._dealer.deal(segment, ledger, terms.dealers, limit)
                if choice:
                    return choice
            else:
                relayed.append((segment, ledger))
        # A link that is behind should pass on what is fresh: others can top up the older segment.
        for segment, ledger in reversed(relayed):
            if choice := self._relay.quota(link, segment, ledger, limit):
                return choice if self._has_more(offers) else choice._replace(last=True)
        for segment, ledger in relayed:
            if choice := self._relay.top_up(link, segment, ledger, limit):
                return choice
        if not terms.dealers:
            # One holder among several sends its share of each segment and moves on. To wait for
            # the receiver's word would waste all that is under way when it finishes.
            for segment, ledger in stored:
                if (owed := math.ceil(terms.share * self._code.k) - sum(ledger.sent)) > 0:
                    return self._drawer.draw(segment, ledger, min(limit, owed))
        if loading or not stored:
            return None
        return self._drawer.draw(*stored[0], limit, top_up=True)

    def gained(self, segment: Segment, class_index: int, count: int, dealt: bool) -> list[Link]:
        if class_index >= self._code.blocks:
            return []  # bridges have no quota
        return self._relay.gained(segment, class_index, count, dealt)

    def opened(self, link: Link, segment: Segment, ledger: Ledger) -> None:
        for block in segment.seen:
            self._relay.owed(link, segment, ledger, block)

    def tick(self) -> list[Link]:
        self._dealer.tick()
        return self._relay.release(self._pace.beat(self._now()))

    def is_due(self, segment: Segment) -> bool:
        return not segment.missing or segment.due < self._pace.beat(self._now())

    def _has_more(self, offers: list[Offer]) -> bool:
        beat = self._pace.beat(self._now())
        return any(ledger.ready or each.stored or each.due < beat for each, ledger in offers)
