"""A peer that falls behind its neighbours looks for better ones.

Links in a crowd are random, so among many peers some have only thin uplinks to draw on.
"""

import math

from sncpeer import limits
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.schedule import Context, Part


class Lag(Part[InformedNeighbour]):
    def __init__(self, context: Context, neighbours: list[InformedNeighbour]) -> None:
        super().__init__(context, neighbours)
        self._least = math.inf  # blocks that we have been behind, since a link was last replaced
        self._tries = limits.NEIGHBOURS  # if so many new links do not help, our own is too slow

    def review(self) -> None:
        """Replace the slowest link, each time that we have lost half a segment more."""
        if not (self._tries and self._membership.crowded) or self._window.is_loaded:
            return  # a loaded peer is not waiting for its links
        alike = [each for each in self.neighbours if self._is_alike(each)]
        if len(alike) < limits.NEIGHBOURS:
            return  # we are looking for more already, or there are too few to judge by
        lag = self._holdings.wanted.bit_count() - min([each.lacks for each in alike])
        self._least = min(self._least, max(0, lag))
        if lag - self._least > self._code.blocks / 2:
            self._least, self._tries = lag, self._tries - 1
            slowest = min(alike, key=lambda each: each.speed.rate or math.inf)
            self._membership.replace(slowest.link, self._driver.now())

    def _is_alike(self, neighbour: InformedNeighbour) -> bool:
        """Whether it fetches too, in our zone, and needs as many bytes for a block as we do."""
        is_fetching = neighbour.link.near and bool(neighbour.ranks.wanted)
        return is_fetching and bool(neighbour.ranks.based) == bool(self._wishes.old.based)
