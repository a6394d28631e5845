"""A holder's side of checking: evaluate a neighbour's secret checksum over a complete segment.

One evaluation runs at a time, and a link has at most a window of requests waiting.
"""

from functools import partial

from sncpeer import limits
from sncpeer.coding.checksum import Checksum
from sncpeer.protocol.messages import ChecksumRequest, Checksums
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import flat
from sncpeer.swarm.link import Link


class Notary:
    def __init__(self, holdings: Holdings, driver: Driver, lent: object) -> None:
        self._holdings = holdings
        self._driver = driver
        self._requests: dict[tuple[Link, int], bytes] = {}
        self._busy = False

    @property
    def segments(self) -> set[int]:
        return {index for _, index in self._requests}

    def request(self, link: Link, message: ChecksumRequest) -> None:
        waiting = [key for key in self._requests if key[0] is link]
        if len(waiting) > limits.WINDOW:
            del self._requests[waiting[0]]
        self._requests[link, message.segment] = message.seed
        self.serve()

    def forget(self, link: Link) -> None:
        self._requests = {key: seed for key, seed in self._requests.items() if key[0] is not link}

    def serve(self) -> None:
        if self._busy:
            return
        for link, index in sorted(self._requests, key=lambda key: key[1]):
            segment = self._holdings.find(index, urgent=True)
            if segment and not segment.missing:
                seed = self._requests.pop((link, index))
                job = partial(Checksum(seed, segment.width).of, flat(segment.data))
                self._busy = True
                self._holdings.used(index)
                self._driver.work(job, partial(self._answer, link, index, seed))
                return

    def _answer(self, link: Link, index: int, seed: bytes, values: bytes) -> None:
        self._busy = False
        self._driver.send(link, Checksums(segment=index, seed=seed, values=values))
        self.serve()
