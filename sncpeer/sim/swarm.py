"""Simulated swarms: set one up from a scenario, run it, and compare it with the fluid bound."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from sncpeer import limits
from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import UsageError
from sncpeer.protocol.layout import Layout
from sncpeer.sim.swarm_codec import PretendCodec
from sncpeer.sim.swarm_network import Machine, Network
from sncpeer.swarm.holding.holdings import ContentInfo

_STEP = 0.01  # of the bound, between looks at whether the run is over
_GIVE_UP_SECONDS = 60.0  # without any peer gaining anything


@dataclass(frozen=True)
class Scenario:
    peers: int = 16
    size: int = 128 << 20
    rate: float = 50e6 / 8  # bytes a second; uplinks are multiples of it
    uplinks: tuple[float, ...] = (1.0,)  # handed out to the peers in turn
    holders: tuple[float, ...] = (1.0,)  # the uplinks of the origin and any other complete holders
    downlinks: tuple[float, ...] = (math.inf,)  # handed out like the uplinks
    cpu: float = math.inf  # bytes a second that each peer can send and receive, in all
    cores: float = math.inf  # that all share, if they are processes on one machine
    zones: int = 1  # the peers are cut into so many; the holders are in the first
    dial_out: int = 0  # so many peers accept no connection
    delay: float = 0.02  # one way, in seconds
    join_over: float = 0.0  # peers start at random times within this many seconds
    deaths: int = 0
    die_at: float = 0.5  # of the bound
    origin_leaves_after: float | None = None  # copies sent
    leave_when_done: bool = False
    code: str = DEFAULT_CODE
    schedule: str = "balanced"
    feedback: bool = True
    inactivation: bool = True
    window: int = limits.MAX_WINDOW
    packed: tuple[float, ...] = (1.0,)  # the shares of their size to which blocks shrink, in turn
    seed: int = 0

    @property
    def bound(self) -> float:
        """No swarm can finish sooner than its holders send one copy, or its uplinks send all.

        Peers that die count neither as receivers nor as uplinks. Those that only dial out cannot
        serve each other.
        """
        living = range(self.deaths, self.peers)
        uplinks = [self.uplinks[i % len(self.uplinks)] * (len(living) > 1) for i in living]
        holders, closed = sum(self.holders), min(self.dial_out, len(living))
        reachable = holders + sum(uplinks[: len(living) - closed])
        copies = 1 / holders, len(living) / (holders + sum(uplinks)), closed / reachable
        return self.size * fmean(self.packed) / self.rate * max(copies)


@dataclass(frozen=True)
class Report:
    bound: float
    times: tuple[float, ...]  # from its own start, for each peer that finished; ascending
    unfinished: int  # peers that stayed alive and never finished
    overhead: float  # mean of (received - k) / k
    coded: float  # the share of received packets that were mixes
    origin_copies: float
    most_sent: float  # copies, by any one peer
    most_links: int  # of any one peer, at any look
    crossed_copies: float  # from one zone to another

    @property
    def last(self) -> float:
        return self.times[-1] / self.bound if self.times and not self.unfinished else math.inf


def simulate(scenario: Scenario) -> Report:
    if scenario.deaths >= scenario.peers:
        raise UsageError("every peer would die; ask for fewer deaths than peers")
    layout = Layout.for_content(scenario.size, parse_code(scenario.code))
    truth = np.empty((layout.segments * layout.code.k, 0), np.uint8)
    codec = PretendCodec(layout, scenario.packed) if min(scenario.packed) < 1 else None
    content = ContentInfo(layout, lambda *_: True, 0, codec)
    network = Network(content, truth, scenario.delay, scenario.seed)
    network.cores.count = scenario.cores
    holders, peers = _populate(network, scenario)
    origin, living = holders[0], peers[scenario.deaths :]
    packets = layout.blocks * layout.code.block_size
    leaves_after = (scenario.origin_leaves_after or math.inf) * packets
    most_links, gained_at = 0, scenario.join_over
    while waiting := [host for host in living if host.finished_at == math.inf]:
        network.run(network.now + max(_STEP * scenario.bound, _STEP * network.now))
        running = [host for host in peers if host.alive]
        most_links = max([most_links, *(len(host.peer.neighbours) for host in running)])
        gained_at = max([gained_at, *(host.peer.gained_at for host in waiting if host.alive)])
        if network.now > gained_at + _GIVE_UP_SECONDS:
            break
        if origin.sent_packets >= leaves_after:
            origin.kill()
        for host in running:
            if scenario.leave_when_done and host.peer.complete:
                host.kill()
    done = [host for host in living if host.finished_at < math.inf]
    started = [host for host in living if host.started_at < math.inf]
    received = sum(host.peer.counts.received_packets for host in started)
    return Report(
        bound=scenario.bound,
        times=tuple(sorted(host.finished_at - host.started_at for host in done)),
        unfinished=len(living) - len(done),
        overhead=fmean(host.peer.counts.received_packets for host in done or living) / packets - 1,
        coded=sum(host.peer.counts.coded_packets for host in started) / max(1, received),
        origin_copies=origin.sent_packets / packets,
        most_sent=max(host.sent_packets for host in peers) / packets,
        most_links=most_links,
        crossed_copies=network.crossed / packets,
    )


def _populate(network: Network, scenario: Scenario) -> tuple[list[Machine], list[Machine]]:
    names = "cpu", "feedback", "schedule", "inactivation", "window"
    shared = {name: getattr(scenario, name) for name in names}

    def host(uplink: float, **traits: Any) -> Machine:
        return Machine(network, uplink * scenario.rate, **shared, **traits)

    holders = [host(uplink, holder=True, zone="0") for uplink in scenario.holders]
    peers = [
        host(
            scenario.uplinks[i % len(scenario.uplinks)],
            downlink=scenario.downlinks[i % len(scenario.downlinks)] * scenario.rate,
            zone=str(i * scenario.zones // scenario.peers),
            listens=i < scenario.peers - scenario.dial_out,
        )
        for i in range(scenario.peers)
    ]
    # As in a real swarm, the id names the origin alone, and the other holders have met it.
    holders[0].start()
    for holder in holders[1:]:
        holder.start(holders[0])
        met = (holder.address,), holder.membership.peer_id, "0", 0
        holders[0].membership.book.met(*met)
    for peer in peers:
        # Peers that start together still do so about a round trip apart.
        start = network.random.uniform(0, max(scenario.join_over, 2.5 * scenario.delay))
        network.at(start, peer.start, holders[0])
    for peer in peers[: scenario.deaths]:
        network.at(scenario.die_at * scenario.bound, peer.kill)
    return holders, peers
