"""The other side of checking: evaluate a neighbour's secret checksum over a complete segment.

One evaluation runs at a time, and a link has at most a window of requests waiting. Of a segment
that we lack, we can only lend the checksums that we use ourselves.
"""

from collections.abc import Callable
from functools import partial

from sncpeer import limits
from sncpeer.coding.checksum import Checksum
from sncpeer.protocol.messages import ChecksumRequest, Checksums
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import flat
from sncpeer.swarm.link import Link


class Notary:
    def __init__(
        self, holdings: Holdings, driver: Driver, lend: Callable[[int], Checksums | None]
    ) -> None:
        self._holdings = holdings
        self._driver = driver
        self._lend = lend
        self._requests: dict[tuple[Link, int], ChecksumRequest] = {}
        self._busy = False

    @property
    def segments(self) -> set[int]:
        return {index for _, index in self._requests}

    def request(self, link: Link, message: ChecksumRequest) -> None:
        waiting = [key for key in self._requests if key[0] is link]
        if len(waiting) > (limits.MAX_WINDOW if link.exact else limits.WINDOW):
            del self._requests[waiting[0]]
        self._requests[link, message.segment] = message
        self.serve()

    def forget(self, link: Link) -> None:
        self._requests = {key: each for key, each in self._requests.items() if key[0] is not link}

    def serve(self) -> None:
        for link, index in sorted(self._requests, key=lambda key: key[1]):
            request = self._requests[link, index]
            if request.borrow and (lent := self._lend(index)):
                del self._requests[link, index]
                self._driver.send(link, lent)
                continue
            segment = None if self._busy else self._holdings.find(index, urgent=True)
            if segment and not segment.missing:
                del self._requests[link, index]
                job = partial(Checksum(request.seed, segment.width).of, flat(segment.data))
                self._busy = True
                self._holdings.used(index)
                self._driver.work(job, partial(self._answer, link, request))

    def _answer(self, link: Link, request: ChecksumRequest, values: bytes) -> None:
        self._busy = False
        self._driver.send(
            link, Checksums(segment=request.segment, seed=request.seed, values=values)
        )
        self.serve()
