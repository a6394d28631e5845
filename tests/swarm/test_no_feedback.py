"""Receivers say nothing about packets or classes, and need not say anything at all."""

from collections import Counter

import pytest

from sncpeer.protocol import messages
from sncpeer.sim.swarm_network import Host
Mute=None
from tests.swarm.world import World


class Overheard(Host):
    def start(self, *known):
        self.said = []
        super().start(*known)

    def send(self, link, message):
        self.said.append((link, message))
        super().send(link, message)


def words_per_link(code, segments):
    world = World(segments, code)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Overheard) for _ in range(6)]
    world.finish(peers)
    said = [entry for peer in peers for entry in peer.said]
    kinds = {type(message) for _, message in said}
    assert kinds == {messages.Subscribe, messages.Unsubscribe, messages.Terms, messages.Peers}
    counts = Counter((link, type(message)) for link, message in said)
    return {kind: max(n for (_, each), n in counts.items() if each is kind) for kind in kinds}


@pytest.mark.parametrize(
    "code",
    ["chunked:k=128,d=32+bridge:size=64,count=2", "chunked:k=1024,d=16+bridge:size=256,count=4"],
)
def test_what_receivers_say_grows_with_segments_and_not_with_packets_or_classes(code):
    segments, neighbours = 3, 6
    most = words_per_link(code, segments)
    assert most[messages.Subscribe] == 1
    assert most[messages.Unsubscribe] <= segments
    # Terms change as a segment begins and as it ends, and when a neighbour comes or goes.
    assert most[messages.Terms] <= 2 * segments + neighbours


def test_no_message_of_a_running_link_has_a_field_for_progress():
    assert set(messages.Terms.model_fields) == {"share", "dealers", "sole"}
    assert set(messages.Unsubscribe.model_fields) == {"segment"}
    assert set(messages.Peers.model_fields) == {"contacts"}
    assert set(messages.Contact.model_fields) == {"peer_id", "addresses"}
    assert not messages.KeepAlive.model_fields


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
def test_a_mute_receiver_completes_many_segments_from_one_sender(schedule):
    world = World(segments=8)
    origin = world.add(holder=True, schedule=schedule)
    mute = world.add(origin, kind=Mute, schedule=schedule)
    world.finish([mute], within=3)
    if schedule == "balanced":
        assert world.overhead(mute) == 0


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
@pytest.mark.parametrize("mutes", [1, 8])
def test_mute_receivers_complete_many_segments_in_a_swarm(schedule, mutes):
    world = World(segments=7)
    origin = world.add(holder=True, schedule=schedule)
    kinds = [Mute] * mutes + [Host] * (8 - mutes)
    world.finish([world.add(origin, kind=kind, schedule=schedule) for kind in kinds], within=40)


class Starved(Host):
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
        assert relay.peer.rank_bytes() < world.layout.size / 2
