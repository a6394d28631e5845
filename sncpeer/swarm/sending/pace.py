"""Telling neighbours how fast we serve a link, so that they give us the work that we can do."""

from collections.abc import Callable, Collection, Iterator, Mapping
from statistics import fmean, median_low

from sncpeer.coding.code import Code
from sncpeer.protocol.messages import Pace
from sncpeer.swarm.link import Link
from sncpeer.swarm.sending.outlet import Outlet

_LAG_SECONDS = 2.5  # of a link's backlog beyond the usual, that count
_FAR_FASTER = 4
_NOTICEABLE = 0.85  # the ratio of two rates that are not worth telling apart


class Reporter:
    """Twice for each segment's worth that we send and receive, and more often at first."""

    def __init__(self, code: Code) -> None:
        self.moved = 0  # packets
        self._due_at = code.block_size // 4
        self._longest_gap = code.k // 2
        self._told: dict[Link, float] = {}

    def due(
        self,
        outlets: Mapping[Link, Outlet],
        rates: list[float],
        backlogs: Callable[[], Mapping[Outlet, int]],
        busy: bool,
    ) -> Iterator[tuple[Link, Pace]]:
        """Whom to tell now. A dealer hears each time, for it reckons from our backlog too."""
        if self.moved < self._due_at or not rates:
            return
        self._due_at = self.moved + min(self.moved, self._longest_gap)
        usual, behind = usual_rate(rates), backlogs()
        waiting = [behind[outlet] for outlet in least_limited(behind)] or [0]
        # TCP shares an uplink unevenly, so links that lag count. But one slow receiver must not.
        most = median_low(waiting) + usual * _LAG_SECONDS
        backlog = round(fmean(min(each, most) for each in waiting))
        self._told = {link: self._told.get(link, 0) for link in outlets if link.exact}
        for link, told in self._told.items():
            # Where most of our links are slow receivers, a fast one must not take us for slow.
            own = outlets[link].rate
            rate = own if own > _FAR_FASTER * usual and not link.holder else usual
            if link.deals or not _NOTICEABLE * told < rate < told / _NOTICEABLE:
                self._told[link] = rate
                yield link, Pace(rate=rate, backlog=backlog, busy=busy)


def least_limited(outlets: Collection[Outlet]) -> list[Outlet]:
    """A link that is held back by its own download limit says nothing about our uplink."""
    most = max((outlet.link.intake for outlet in outlets), default=0)
    return [outlet for outlet in outlets if outlet.link.intake == most]


def usual_rate(rates: list[float]) -> float:
    """A link that now and then has the uplink to itself must not raise it."""
    return min(fmean(rates), median_low(rates)) if rates else 0.0
