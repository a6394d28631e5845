"""What a neighbour may do, although ours never would, ends no swarm and bans nobody else."""

from dataclasses import replace

import pytest

from sncpeer.coding.burst import Burst
from sncpeer.coding.spec import DEFAULT_CODE
from sncpeer.protocol import frames, messages
from sncpeer.sim.swarm_network import Host
from sncpeer.swarm.sending.debt import first_hand_runs
from tests.swarm.world import World


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (messages.Subscribe, {"front": 1000}),
        (messages.Pace, {"rate": 1e-320}),
        (messages.Pace, {"rate": 1e12, "backlog": 1 << 32}),
        (messages.Ask, {"packets": 8192, "start": 8192, "dense": 8192}),
        (messages.Join, {"packets": 8192, "turn": 200}),
    ],
)
def test_absurd_figures(kind, fields):
    class Odd(Host):
        def send(self, link, message):
            super().send(link, message.model_copy(update=fields if type(message) is kind else {}))

    world = World()
    origin = world.add(holder=True)
    world.add(origin, kind=Odd, held=lambda block: block < 16)
    world.finish([world.add(origin, start=start) for start in (0, 0, 3)])


def test_deals_that_a_neighbour_has_left_are_forgotten():
    world = World()
    origin = world.add(holder=True, uplink=0.01)
    peer = world.add(origin)
    for turn in range(100):
        world.run(world.now + 0.2)
        for link in peer.peer.links:
            peer.send(link, messages.Join(segment=3, dealer=bytes(16), turn=turn))
    assert 0 < len(origin.peer._sender.schedule._deals.segments[3]) < 4


def test_whatever_is_dealt_is_passed_on_in_frames_that_are_legal():
    layout = World(code=DEFAULT_CODE).layout
    code, most = layout.wire_code, frames.max_burst(layout, 0)
    uncoded = Burst(code.blocks, 40, None, memoryview(bytes(range(40))), 5)
    for burst in (uncoded, replace(uncoded, coefficients=uncoded.rows(128), first=0)):
        parts = [run.made for run in first_hand_runs(burst, code, most)]
        assert [part.count for part in parts] == [most, 40 - most]
        assert b"".join(part.rows(128) for part in parts) == uncoded.rows(128)
        assert b"".join(part.payloads for part in parts) == uncoded.payloads


def test_a_link_that_goes_by_the_clock_never_gets_a_mix_of_the_whole_segment():
    classes = {True: set(), False: set()}

    class Watching(Host):
        def _arrive(self, end, frame):
            if isinstance(frame, frames.Data):
                classes[end.link.exact].add(frame.burst.class_index)
            super()._arrive(end, frame)

    world = World(code=DEFAULT_CODE, segments=2)
    origin = world.add(holder=True)
    peers = [world.add(origin, kind=Watching, feedback=i > 0) for i in range(4)]
    world.add(origin, uplink=0.01)
    doomed = world.add(origin, uplink=0.001)
    world.at(world.bound / 4, doomed.kill)
    world.finish(peers)
    whole = world.layout.wire_code.whole
    assert whole in classes[True] - classes[False]
