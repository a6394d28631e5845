"""The deal: a holder puts each packet into the crowd once, and whoever gets it passes it on.

Such a packet is *first-hand*. It goes on as it came: to each link in our zone that has joined the
deal, and to one link of each other zone, where it is first-hand again.

A dealer gives each relay as much as that says it can pass on. When all of them are behind, it
treats the next packets as first-hand itself, and sends them to everybody. That fills every uplink
of a full mesh (Mutualcast: Li, Chou and Zhang, 2005).
"""

from dataclasses import dataclass, field

from sncpeer.protocol.messages import Pace
from sncpeer.swarm.sending.debt import Debt, Run, Runs
from sncpeer.swarm.sending.outlet import FRAME_SECONDS, Outlet

# Of work that may wait at a relay: enough to keep it busy between two looks at it.
QUEUE_SECONDS = 3 * FRAME_SECONDS


@dataclass(eq=False, slots=True)
class Deal:
    """One segment's deal, as the dealer or a relay sees it."""

    dealer: bytes | None = None  # None until we know which deal we take part in
    ours: bool = False  # it is dealt in our zone, so its packets are ours to send to the others
    ended: bool = False  # nothing more will be added to `first_hand`, except from the deck
    deck: Runs = field(default_factory=Runs)  # what a dealer has not dealt yet
    first_hand: list[Run] = field(default_factory=list)
    debts: dict[Outlet, Debt] = field(default_factory=dict)
    members: set[Outlet] = field(default_factory=set)  # have joined, and do not have the segment
    _zones: dict[str, Runs] = field(default_factory=dict)

    def join(self, outlet: Outlet, dealer: bytes) -> Debt:
        """The links into another zone share one queue, so one copy crosses."""
        runs = Runs(self.first_hand)
        if not outlet.link.near:
            runs = self._zones.setdefault(outlet.link.zone, runs)
        self.members.add(outlet)
        debt = self.debts[outlet] = Debt(runs, dealer)
        return debt

    def add(self, run: Run) -> None:
        self.first_hand.append(run)
        for outlet, debt in self.debts.items():
            if outlet.link.near:
                debt.runs.append(run)
        for runs in self._zones.values():
            runs.append(run)

    def serves(self, outlet: Outlet, debt: Debt) -> bool:
        """Packets of two deals would repeat each other, so a link gets those that it named."""
        if self.dealer is None:
            return True
        return debt.dealer in (b"", self.dealer) and (self.ours or outlet.link.near)


class Dealer:
    """Whom to deal to. Between a relay's reports, we reckon for ourselves when it will be free."""

    def __init__(self) -> None:
        self._free_at: dict[Outlet, float] = {}
        self._turns: dict[Outlet, float] = {}
        self._blames: dict[Outlet, set[bytes]] = {}

    def hear(self, outlet: Outlet, pace: Pace, now: float) -> None:
        self._free_at[outlet] = now + (pace.backlog / pace.rate if pace.rate else 0)

    def blame(self, outlet: Outlet, peer_id: bytes, links: int) -> None:
        """Blame cannot be checked, so one peer's word counts against a quarter of us at most."""
        blamed = self._blames.setdefault(outlet, set())
        if len(blamed) < max(1, links // 4):
            blamed.add(peer_id)

    def forget(self, outlet: Outlet) -> None:
        self._free_at.pop(outlet, None)
        self._turns.pop(outlet, None)
        self._blames.pop(outlet, None)

    def deal(self, deal: Deal, outlet: Outlet, index: int, limit: int, now: float) -> Run | None:
        """The next packets of the deck, if this relay has room for them."""
        if not self._has_room(outlet, now):
            return None
        rate = outlet.link.rate
        limit = min(limit, max(1, int(rate * FRAME_SECONDS))) if rate else limit
        run = deal.deck.take(outlet.ledger(index), limit)
        if run and rate:
            self._free_at[outlet] = max(now, self._free_at.get(outlet, now)) + run.packets / rate
        return run

    def cross(self, deal: Deal, outlet: Outlet, index: int, limit: int, now: float) -> Run | None:
        """The next packets for another zone, if it is this link's turn. Turns go by pace."""
        zone = [each for each in deal.debts if each.link.zone == outlet.link.zone]
        able = [each for each in zone if not self._is_stuck(each, now)]
        turn = min((self._turns.get(each, 0.0) for each in able), default=0.0)
        if self._turns.get(outlet, 0.0) > turn:
            return None
        if run := deal.debts[outlet].runs.take(outlet.ledger(index), limit):
            rates = [each.link.rate for each in zone]
            share = outlet.link.rate / max(rates) if all(rates) else 1
            # A link that has been away must not make up for all the turns that it missed.
            latest = max(self._turns.get(each, 0.0) for each in zone)
            self._turns[outlet] = max(turn, latest - run.packets / share) + run.packets / share
        return run

    def all_behind(self, deal: Deal, now: float) -> bool:
        """A relay that is slow to take what we send counts as behind, so it holds nobody back."""
        return all(self._is_stuck(o, now) or not self._has_room(o, now) for o in deal.debts)

    def _is_stuck(self, outlet: Outlet, now: float) -> bool:
        return not outlet.idle and now - outlet.sending_since > QUEUE_SECONDS

    def _has_room(self, outlet: Outlet, now: float) -> bool:
        link = outlet.link
        if not link.near or any(link.peer_id in blamed for blamed in self._blames.values()):
            return False
        return self._free_at.get(outlet, now) <= now + QUEUE_SECONDS
