"""Swarms on the blind schedule, where receivers need not say anything at all."""

from collections import Counter

import pytest

from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.protocol import messages
from sncpeer.sim.swarm_network import Machine
from tests.swarm.informed.test_informed import Watched
from tests.swarm.world import World


class Overheard(Machine):
    def start(self, *known):
        self.said = []
        super().start(*known)

    def send(self, link, message):
        self.said.append((link, message))
        super().send(link, message)


def test_the_papers_schedule_draws_classes_by_p():
    world = World(segments=6, code="chunked:k=128,d=16+bridge:size=128,count=1,weight=4")
    holders = [world.add(holder=True, kind=Watched, schedule="paper") for _ in range(2)]
    world.finish([world.add(*holders)])
    classes = [data.burst.class_index for holder in holders for data, _ in holder.frames]
    assert classes.count(8) / len(classes) == pytest.approx(4 / 12, abs=0.06)


def test_drawing_without_replacement_wastes_far_less_than_the_papers_rule():
    def overhead(**options):
        world = World(segments=2, code=DEFAULT_CODE)
        origin = world.add(holder=True, **options)
        peers = [world.add(origin, **options) for _ in range(8)]
        world.finish(peers)
        return sum(map(world.overhead, peers)) / len(peers)

    assert overhead(feedback=False) < 0.02 < 0.3 < overhead(schedule="paper")


def test_a_mute_crowd_recodes_and_says_nothing():
    world = World(segments=2, code=DEFAULT_CODE)
    origin = world.add(holder=True, feedback=False)
    peers = [world.add(origin, kind=Overheard, feedback=False) for _ in range(24)]
    assert world.finish(peers) < 1.3 * world.bound
    assert {type(message) for peer in peers for _, message in peer.said} == {messages.Subscribe}
    assert all(
        peer.peer.counts.coded_packets > peer.peer.counts.received_packets / 2 for peer in peers
    )


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
def test_a_mute_receiver_completes_many_segments_from_one_sender(schedule):
    world = World(segments=8)
    origin = world.add(holder=True, schedule=schedule)
    mute = world.add(origin, feedback=False, schedule=schedule)
    world.finish([mute], within=3)
    if schedule == "balanced":
        assert world.overhead(mute) == 0


@pytest.mark.parametrize(("schedule", "within"), [("balanced", 1.2), ("paper", 2.1)])
@pytest.mark.parametrize("mutes", [1, 5])
def test_mute_receivers_complete_many_segments_in_a_swarm(schedule, within, mutes):
    world = World(segments=7 if schedule == "balanced" else 4)
    origin = world.add(holder=True, schedule=schedule, feedback=mutes < 5)
    peers = [
        world.add(origin, kind=Overheard, schedule=schedule, feedback=i >= mutes) for i in range(5)
    ]
    world.finish(peers, within=within)
    for peer in peers[:mutes]:
        assert {type(message) for _, message in peer.said} == {messages.Subscribe}


def test_a_mute_swarm_survives_deaths_and_takes_in_a_latecomer():
    world = World(segments=8)
    origin = world.add(holder=True, feedback=False)
    peers = [world.add(origin, feedback=False) for _ in range(6)]
    peers.append(world.add(origin, feedback=False, start=world.bound / 2))
    for i, peer in enumerate(peers[:2]):
        world.at(world.bound * (i + 1) / 5, peer.kill)
    world.finish(peers[2:], within=8)


class Starved(Machine):
    """Takes no more than two fifths of any class, so it can never decode anything."""

    def _arrive(self, end, frame):
        if hasattr(frame, "burst"):
            if not end.link.holder:
                return
            size = self.peer.layout.code.sizes[frame.burst.class_index]
            key = frame.segment, frame.burst.class_index
            self.taken[key] += frame.burst.count
            if self.taken[key] > size * 2 // 5 or key[1] >= self.peer.layout.code.blocks:
                return
        super()._arrive(end, frame)

    def emit(self, data):
        assert data.burst.coefficients is not None
        return data


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
def test_a_peer_completes_from_relays_none_of_which_could_decode(schedule):
    world = World(segments=1)
    origin = world.add(holder=True, schedule="paper")
    relays = [world.add(origin, kind=Starved, schedule=schedule) for _ in range(4)]
    for relay in relays:
        relay.taken = Counter()
    world.run(8 * world.bound)
    origin.kill()

    latecomer = world.add(*relays)
    world.finish([latecomer])
    for relay in relays:
        assert 1 not in relay.held
        assert relay.peer.counts.rank_bytes() < world.layout.size / 2


def test_holders_that_share_a_mute_receiver_do_not_repeat_each_other():
    world = World(segments=4)
    holders = [world.add(holder=True) for _ in range(4)]
    world.run(1)
    mute = world.add(*holders, feedback=False)
    # If all sent the same packets, it would take as long as from one holder.
    assert world.finish([mute]) - mute.started_at < 0.6 * world.bound
    # It gave each new link a share of 1, 1/2, 1/3 and 1/4, and cannot take those back.
    assert world.overhead(mute) < 1 / 2 + 1 / 3 + 1 / 4
