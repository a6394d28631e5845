"""Which links hold a segment up. A wrong guess here costs a round trip, and no bytes."""

import math

from sncpeer import limits
from sncpeer.swarm.link import Link
from sncpeer.swarm.receiving.orders import PATIENCE_SECONDS, Book, Orders
from sncpeer.swarm.receiving.sources import Sources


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
        begun = orders.reception.gained and not any(link.holder for link in orders.open)
        if idle or begun:
            return running
    if not orders.counted:
        return _in_deal(
            orders, running, idle, sum(e.flow(now) for e in book.values()), sources, now
        )

    def rate(link: Link) -> float:
        return (orders.open[link].received + 1) / (now - orders.open[link].since)

    worst = max(running, key=lambda link: orders.open[link].left / rate(link))
    left, spare = orders.open[worst].left, sum(link.rate or math.inf for link in idle)
    if idle and left / rate(worst) > PATIENCE_SECONDS + left / spare:
        orders.slow[worst] = rate(worst)
        return [worst]
    return []


def _in_deal(
    orders: Orders, running: list[Link], idle: list[Link], flow: float, sources: Sources, now: float
) -> list[Link]:
    if now - orders.overtaken_at > PATIENCE_SECONDS and now > orders.dealt_at:
        return running
    if now < orders.dealt_at:
        unfit = orders.dealer not in sources.dealers()
        return [link for link in running if unfit and link.peer_id == orders.dealer]
    # All of the crowd would turn to the same idle links, whose paces are for a link among many.
    slow = (
        sum(link.rate for link in idle) > flow
        and orders.reception.lacking > PATIENCE_SECONDS * flow
    )
    if slow and now - orders.dealt_at > PATIENCE_SECONDS:
        return running
    # A neighbour that has not joined the deal by its end was dealt nothing.
    return [e for e in running if e.near and orders.deal and not sources.has_joined(e, orders.deal)]
