"""The other side of checking: evaluate a neighbour's secret checksum over a complete segment.

One evaluation runs at a time, and a link has at most a window of requests waiting. Of a segment
that we lack, we can only lend the checksums that we use ourselves.
"""

from collections.abc import Callable, Collection
from functools import partial

from sncpeer import limits
from sncpeer.coding.checksum import Checksum
from sncpeer.protocol.messages import ChecksumRequest, Checksums
from sncpeer.swarm.encoder import Rows, flat
from sncpeer.swarm.link import Link
from sncpeer.swarm.schedule import Context, Neighbour


class ChecksumServer:
    def __init__(
        self,
        context: Context,
        neighbours: Collection[Neighbour],
        lend: Callable[[int], Checksums | None],
    ) -> None:
        self._holdings, self._driver = context.holdings, context.driver
        self._neighbours = neighbours
        self._lend = lend
        self._busy = False

    def request(self, neighbour: Neighbour, message: ChecksumRequest) -> None:
        waiting = neighbour.checksum_requests
        if len(waiting) > limits.MAX_WINDOW:
            del waiting[next(iter(waiting))]
        waiting[message.segment] = message
        self.serve()

    def serve(self) -> None:
        waiting = [(index, each) for each in self._neighbours for index in each.checksum_requests]
        for index, neighbour in sorted(waiting, key=lambda pair: pair[0]):
            request = neighbour.checksum_requests[index]
            if request.borrow and (lent := self._lend(index)):
                del neighbour.checksum_requests[index]
                self._driver.send(neighbour.link, lent)
            elif not self._busy and self._holdings.has(index):
                del neighbour.checksum_requests[index]
                self._busy = True
                self._holdings.gather(index, partial(self._evaluate, neighbour.link, request))

    def _evaluate(self, link: Link, request: ChecksumRequest, blocks: dict[int, Rows]) -> None:
        def job() -> bytes:
            checksum = Checksum(request.seed, self._holdings.content.width)
            return b"".join(checksum.of(flat(blocks[block])) for block in sorted(blocks))

        self._driver.work(job, partial(self._answer, link, request))

    def _answer(self, link: Link, request: ChecksumRequest, values: bytes) -> None:
        self._busy = False
        self._driver.send(
            link, Checksums(segment=request.segment, seed=request.seed, values=values)
        )
        self.serve()
