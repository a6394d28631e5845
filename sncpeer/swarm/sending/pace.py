"""Telling neighbours how fast we serve a link, so that they give us the work that we can do."""

from collections.abc import Iterable, Iterator

from sncpeer.coding.code import Code
from sncpeer.swarm.link import Link

_NOTICEABLE = 0.85  # the ratio of two rates that are not worth telling apart


class Reporter:
    """Twice for each segment's worth that we send and receive, and more often at first."""

    def __init__(self, code: Code) -> None:
        self.moved = 0  # packets
        self._due_at = code.block_size // 4
        self._longest_gap = code.k // 2
        self._told: dict[Link, float] = {}

    def due(self, links: Iterable[Link], rate: float) -> Iterator[Link]:
        """Whom to tell now. A dealer hears each time, for it reckons from our backlog too."""
        if self.moved < self._due_at:
            return
        self._due_at = self.moved + min(self.moved, self._longest_gap)
        self._told = {link: self._told.get(link, 0) for link in links if link.exact}
        for link, told in self._told.items():
            if link.holder or not _NOTICEABLE * told < rate < told / _NOTICEABLE:
                self._told[link] = rate
                yield link
