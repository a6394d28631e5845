"""Whom to deal to: each relay gets as much as it says that it can pass on.

When all relays are behind, the dealer treats the next packets as first-hand itself, and sends them
to everybody. That fills every uplink of a full mesh (Mutualcast: Li, Chou and Zhang, 2005).
"""

import math
from collections.abc import Sequence

from sncpeer.protocol.messages import Pace
from sncpeer.swarm.link import PATIENCE_SECONDS, Link, paces
from sncpeer.swarm.sending.deals import Deal
from sncpeer.swarm.sending.debt import Run
from sncpeer.swarm.sending.outlet import FRAME_SECONDS, Outlet

# Work that may wait at a relay beside one run: enough to keep it busy between two looks at it.
_QUEUE_SECONDS = 0.2
_TAPER = 5  # runs that each relay is still to get, at the least, unless they are single packets


class Dealer:
    def __init__(self, links: Sequence[Link]) -> None:
        self._links = links
        self._free_at: dict[Outlet, float] = {}  # between a relay's reports, by our own reckoning
        self._run_seconds: dict[Outlet, float] = {}
        self.usual_rate = 0.0  # of our links
        self.busy: dict[Outlet, None] = {}
        self._turns: dict[Outlet, float] = {}
        self._blames: dict[Outlet, set[bytes]] = {}

    def hear(self, outlet: Outlet, pace: Pace, now: float) -> None:
        self._free_at[outlet] = now + (pace.backlog / pace.rate if pace.rate else 0)
        self.busy.pop(outlet, None)
        if pace.busy:
            self.busy[outlet] = None

    def blame(self, outlet: Outlet, peer_id: bytes, links: int) -> None:
        """Blame cannot be checked, so one peer's word counts against a quarter of us at most."""
        blamed = self._blames.setdefault(outlet, set())
        if len(blamed) < max(1, links // 4):
            blamed.add(peer_id)

    def forget(self, outlet: Outlet) -> None:
        for notes in (self.busy, self._free_at, self._run_seconds, self._turns, self._blames):
            notes.pop(outlet, None)

    def deal(self, deal: Deal, outlet: Outlet, index: int, limit: int, now: float) -> Run | None:
        """The next packets of the deck, if this relay has room for them. Idle uplinks go first."""
        if not self._has_room(outlet, now) or self._is_ahead(deal, outlet.link, index, now):
            return None
        if outlet in self.busy and any(
            self._has_room(each, now)
            and self.takes(each, now)
            and deal.deck.find(each.ledger(index)) is not None
            for each in deal.debts
            if each not in self.busy and not 0 < each.rate < outlet.rate / 2
        ):
            return None
        run = deal.deck.take(outlet.ledger(index), self.run_length(deal, outlet, limit))
        if run is None:
            return None
        deal.dealt[outlet.link] += run.packets
        deal.began_at = min(deal.began_at, now)
        if rate := _pace(deal, outlet):
            self._run_seconds[outlet] = run.packets / rate
            self._free_at[outlet] = max(now, self._free_at.get(outlet, now)) + run.packets / rate
        return run

    def _is_ahead(self, deal: Deal, link: Link, index: int, now: float) -> bool:
        """Whether it has had an equal share, and a new link has not.

        Small content is dealt before any pace is known. The first to join would get most of it, and
        have to send that to all the rest. So its share is kept for a new link, for a moment.
        """
        if now - deal.began_at >= PATIENCE_SECONDS:
            return False
        crowd = [each for each in self._links if each.near and each.wants(index)]
        share = (deal.dealt.total() + deal.deck.packets + deal.beyond) / max(1, len(crowd))
        new = (each for each in crowd if now - each.opened_at < PATIENCE_SECONDS)
        return any(deal.dealt[each] < share <= deal.dealt[link] for each in new)

    def run_length(self, deal: Deal, outlet: Outlet, limit: int) -> int:
        """A relay sends each run once for every neighbour, and the swarm waits for the last one.

        So runs shrink toward the end of the content.
        """
        if len(deal.debts) == 1:
            return limit
        rates = dict(zip(deal.debts, paces([each.link for each in deal.debts]), strict=True))
        most = (deal.deck.packets + deal.beyond) * rates[outlet] / sum(rates.values()) / _TAPER
        if rate := _pace(deal, outlet):
            most = min(most, rate * FRAME_SECONDS)
        return max(1, min(limit, round(most)))

    def has_spare(self, deal: Deal, idle: Outlet, index: int, now: float) -> bool:
        """Whether our uplink is about to idle, as all relays are behind.

        A relay that takes packets far slower than the idle link would has no use for more.
        """
        rate = max(self.usual_rate, idle.rate / 2)
        keen = [each for each in deal.debts if not each.is_stuck(rate, now)]
        if any(self._has_room(each, now) for each in keen):
            return False
        fast = [each for each in keen if not 0 < each.rate < rate / 2]
        waiting = [deal.debts[each].runs.packets_for(each.ledger(index)) for each in fast]
        return sum(waiting) <= len(waiting) * rate * FRAME_SECONDS

    def cross(self, deal: Deal, outlet: Outlet, index: int, limit: int, now: float) -> Run | None:
        """The next packets for another zone, if it is this link's turn. Turns go by pace."""
        zone = [each for each in deal.debts if each.link.zone == outlet.link.zone]
        runs = deal.debts[outlet].runs
        # One that holds all that is waiting would never take its turn.
        able = [e for e in zone if self.takes(e, now) and runs.find(e.ledger(index)) is not None]
        turn = min((self._turns.get(each, 0.0) for each in able), default=0.0)
        if able and (outlet not in able or self._turns.get(outlet, 0.0) > turn):
            return None
        if run := runs.take(outlet.ledger(index), limit):
            rates = [each.link.rate for each in zone]
            cost = run.packets * (max(rates) / outlet.link.rate if all(rates) else 1)
            # A link that has been away must not make up for all the turns that it missed.
            self._turns[outlet] = max(turn + cost, *(self._turns.get(each, 0.0) for each in zone))
        return run

    def takes(self, outlet: Outlet, now: float) -> bool:
        """Whether the link is worth holding a deal up for."""
        return not (outlet.is_stuck(self.usual_rate, now) or self.is_blamed(outlet))

    def _has_room(self, outlet: Outlet, now: float) -> bool:
        allowed = _QUEUE_SECONDS + self._run_seconds.get(outlet, 0)
        free = self._free_at.get(outlet, now) <= now + allowed
        return free and outlet.link.near and not self.is_blamed(outlet)

    def is_blamed(self, outlet: Outlet) -> bool:
        return any(outlet.link.peer_id in blamed for blamed in self._blames.values())


def _pace(deal: Deal, outlet: Outlet) -> float:
    """At which a relay can pass packets on, or 0 if unknown.

    Under a download limit it reads all of its links alike, and its socket's buffer hides that.
    """
    rate = min(outlet.link.rate or math.inf, outlet.link.intake / len(deal.debts))
    return rate if rate < math.inf and len(deal.debts) > 1 else outlet.link.rate
