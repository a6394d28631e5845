"""Which links hold a segment up. A wrong guess here costs a round trip, and no bytes."""

import math

from sncpeer import limits
from sncpeer.swarm.link import PATIENCE_SECONDS, Link
from sncpeer.swarm.receiving.orders import Book, Orders
from sncpeer.swarm.receiving.sources import Sources
from sncpeer.swarm.sending.outlet import FRAME_SECONDS


def laggards(
    orders: Orders, book: Book, idle: list[Link], sources: Sources, now: float
) -> list[Link]:
    """`idle` are the links that have the segment and nothing to do."""
    running = [
        link
        for link, order in orders.open.items()
        if not order.stopped and now - order.since > PATIENCE_SECONDS
    ]
    if not running:
        return []
    if suspects := [link for link in running if link.suspect]:
        return suspects
    if now - book.gained_at > limits.STALL_SECONDS:
        # A segment that has not begun, or that a holder is still at, is only waiting its turn.
        begun = orders.reception.gained and not any(link.deals for link in orders.open)
        if idle or begun:
            return running
    if not orders.counted:
        return _in_deal(orders, book, running, idle, sources, now)
    # A link's rate shows only after a frame or two.
    seen = [link for link in running if now - orders.open[link].since > 1.5 * FRAME_SECONDS]
    if not (idle and seen) or book.is_stopping():
        return []

    def seconds_left(link: Link) -> float:
        return book.owed(link, orders.index) / book.rate(link, now)

    worst = max(seen, key=seconds_left)
    left, spare = orders.open[worst].left, sum(link.rate or math.inf for link in idle)
    if seconds_left(worst) < PATIENCE_SECONDS + min(FRAME_SECONDS, left / spare):
        return []
    orders.slow = {worst: book.rate(worst, now)}
    return [worst]


def _in_deal(
    orders: Orders, book: Book, running: list[Link], idle: list[Link], sources: Sources, now: float
) -> list[Link]:
    if now < orders.dealt_at or orders.deal is None:
        unfit = orders.dealer not in sources.dealers(orders.index, now)
        return [link for link in running if unfit and link.peer_id == orders.dealer]
    waited, lacking = now - orders.dealt_at, orders.reception.lacking
    # Others have it, and it has had time for the frames that a relay may have waiting.
    overdue = waited > 4 * FRAME_SECONDS and sources.is_spread(orders.index)
    overdue &= lacking > FRAME_SECONDS * orders.flow(now)
    overtaken = min(waited, now - orders.overtaken_at) > 2 * FRAME_SECONDS
    # All of the crowd would turn to the same idle links, whose paces are for a link among many.
    flow = sum(each.flow(now) for each in book.values())
    slow = sum(link.rate for link in idle) > flow and lacking > FRAME_SECONDS * flow
    # A neighbour that has not joined the deal was dealt nothing, unless its word is still to come.
    absent = not any(sources.has_joined(link, orders.deal) for link in running)
    late = waited > PATIENCE_SECONDS and (slow or (absent and orders.flow(now) < lacking))
    return running if overdue or overtaken or late else []
