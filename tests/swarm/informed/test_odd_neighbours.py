"""What a neighbour may do, although ours never would, ends no swarm and bans nobody else."""

import pytest
from msgspec import structs

from sncpeer import limits
from sncpeer.protocol.messages import Blocks, Packets, Rank, Suspects, Update
from sncpeer.sim.swarm_network import Machine
from tests.swarm.integrity.test_pollution import banners
from tests.swarm.world import World

ALL = 0xFFFF.to_bytes(2, "little")


def odd_swarm(kind, fields):
    class Odd(Machine):
        def send(self, link, message):
            super().send(
                link, structs.replace(message, **fields) if type(message) is kind else message
            )

    world = World()
    origin = world.add(holder=True)
    odd = world.add(origin, kind=Odd, held=lambda block: block < 16)
    honest = [world.add(origin, start=start) for start in (0, 0, 3)]
    assert world.finish(honest) < 3 + 1.5 * world.bound
    assert not any(banners([origin, *honest], host) for host in [origin, *honest])
    return banners([origin, *honest], odd)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Blocks, {"first": 1000}),
        (Update, {"ranks": (Rank(1000, 1, b"", b""),)}),
        (Update, {"ranks": (Rank(20, 17, b"", b""),)}),
        (Update, {"ranks": (Rank(20, 2, b"\1", b""),)}),
        (Update, {"ranks": (Rank(20, 2, b"", b"short"),)}),
        (Update, {"ranks": (Rank(20, 2, packing=1),)}),
        (Update, {"orders": (Packets(20, 1, 0, 1 << 12),)}),
        (Blocks, {"known": ((1000, b"\1"),)}),
        (Update, {"promises": (Packets(20, 2, None),)}),
        (Update, {"promises": (Packets(20, 2, 15),)}),
        (Update, {"promises": (Packets(20, 1, 0),) * (limits.MAX_ORDERS + 1)}),
        (Update, {"orders": (Packets(20, 0, None),)}),
        (Update, {"orders": (Packets(20, 2, 15),)}),
        (Update, {"orders": (Packets(1000, 1, 0),)}),
        (Update, {"orders": (Packets(20, 1, 0),) * (limits.MAX_ORDERS + 1)}),
    ],
)
def test_what_cannot_be_is_banned(kind, fields):
    assert odd_swarm(kind, fields)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Blocks, {"held": ALL * 4}),  # so it declines half of what it is asked for
        (Blocks, {"wanted": ALL * 100}),
        (Update, {"promises": (Packets(20, 16, 0),)}),  # and never sends them
        (Update, {"orders": (), "offer_requests": ((16, 1000, 7, 2),)}),  # it takes none of them up
        (Update, {"offers": (Packets(20, 4096, 4096),), "cancelled": (Packets(1000, 1, 0),)}),
        (Update, {"declined": (Packets(1000, 1, None),), "dealing": True}),
        (Update, {"importers": ((-5, -5), (0, 1 << 60)), "shares": -7}),
    ],
)
def test_what_is_only_unhelpful_holds_nobody_up(kind, fields):
    odd_swarm(kind, fields)


def test_a_neighbour_that_takes_orders_and_never_answers_holds_nobody_up():
    class Deaf(Machine):
        def transmit(self, link, frame):
            pass

    world = World(segments=6)
    origin = world.add(holder=True)
    world.add(origin, kind=Deaf)
    world.add(origin, kind=Deaf, holder=True)
    assert world.finish([world.add(origin, start=0.2) for _ in range(4)]) < 1.3 * world.bound


def test_one_peers_word_counts_against_few_and_is_forgiven_when_it_is_taken_back():
    world = World(segments=12)
    origin = world.add(holder=True)
    accuser, *others = [world.add(origin) for _ in range(8)]
    offered, send = set(), origin.send

    def note_offers(link, message):
        if any(offer.amount for offer in getattr(message, "offers", ())):
            offered.add(link.peer_id)
        send(link, message)

    origin.send = note_offers
    world.run(world.bound / 6)

    def dealt_to_after(accused):
        link = accuser.membership.links[origin.membership.peer_id]
        accuser.send(link, Suspects(peer_ids=tuple(each.membership.peer_id for each in accused)))
        world.run(world.now + world.bound / 10)
        offered.clear()
        world.run(world.now + world.bound / 5)
        return sum(each.membership.peer_id in offered for each in others)

    assert dealt_to_after(others) == len(others) - 2
    assert dealt_to_after([]) == len(others)
