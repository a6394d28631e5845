"""One run of one system on one case.

Each fetcher is timed from the moment that it is told to go. Counters and CPU run from the first
start until the last timed fetcher has finished, so bytes sent to a peer that has finished count as
overhead. A run is good only if every timed copy then equals the source.
"""

import json
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

from swarmbench import content, network, probe
from swarmbench.cases import GIB, Case
from swarmbench.network import TRUNK, Host, Network
from swarmbench.process import BenchError, Child, Line, machine_busy_seconds

Record = dict[str, Any]

POLL_SECONDS = 0.02
STALL_SECONDS = 30  # with less than STALL_BYTES arriving at the unfinished peers
STALL_BYTES = 256 << 10
CPU_BOUND = 0.85  # of all the cores by the machine, or of one core by one peer


class Runner(Protocol):
    system: str

    @property
    def label(self) -> str:
        """The system, with all that sets these runs apart from its others."""

    @property
    def version(self) -> str: ...

    def launch(
        self, case: Case, hosts: list[Host], source: Path, folders: list[Path]
    ) -> tuple[list[Child], str]:
        """Start a peer on each host. Return them with the line that sets a fetcher going.

        On return the holders are serving and the fetchers are waiting. A fetcher prints one
        JSON object when its copy is complete.
        """

    def end(self, peer: Child) -> None:
        """End a peer as quickly as leaves its finished copy whole."""


def run(case: Case, runner: Runner, source: Path, work: Path, logs: Path, limit: float) -> Record:
    with ExitStack() as stack:
        net = network.build(case, logs, stack)
        hosts = net.hosts
        pings = probe.RoundTrips(hosts[-1], hosts[0]) if case.round_trip_ms else None
        folders = [work / str(host.number) for host in hosts]
        for folder in folders:
            folder.mkdir()
        peers, go = runner.launch(case, hosts, source, folders)
        idle_ms = pings.idle_ms() if pings else None

        meter = _Meter(case, net, peers)
        finished: dict[int, Line] = {}
        failure = None
        try:
            _watch(case, hosts, peers, go, meter, finished, limit)
        except BenchError as error:
            failure = str(error)
        record = meter.read(finished)
        if pings:
            record["round_trip_ms"] = {"idle": idle_ms, "loaded": pings.recent_ms(meter.start)}

        with ThreadPoolExecutor(len(peers)) as pool:
            list(pool.map(runner.end, peers))
    good = content.same(source, [folders[number] / content.NAME for number in finished])
    wrong = [number for number, same in zip(finished, good, strict=True) if not same]
    if wrong:
        failure = f"WRONG BYTES at peers {wrong}"
    return {**record, "failure": failure}


def _watch(
    case: Case,
    hosts: list[Host],
    peers: list[Child],
    go: str,
    meter: "_Meter",
    finished: dict[int, Line],
    limit: float,
) -> None:
    """Start the fetchers, deal the faults, and fill `finished`, unless the run fails."""
    victims, origin_stays = list(case.victims), not case.origin_copies
    waiting, due = case.timed, case.starts
    marks, mark_time = dict.fromkeys(waiting, 0), meter.start
    while True:
        for number in [n for n, delay in due.items() if time.monotonic() >= meter.start + delay]:
            del due[number]
            meter.started[number] = time.monotonic()
            peers[number].tell(go)
        for number in waiting:
            if line := peers[number].poll():
                finished[number] = line
        waiting = [number for number in waiting if number not in finished]
        if not waiting:
            return
        for number in (*case.rogues, *case.slow):
            peers[number].poll()  # one that has crashed would make this an easier run
        now = time.monotonic()
        if victims and case.bound and now - meter.start > case.bound / 2:
            while victims:
                peers[victims.pop()].kill()
        if not origin_stays and meter.sent(0).payload >= case.origin_copies * case.size:
            peers[0].kill()
        if now - mark_time > STALL_SECONDS:
            arrived = {number: hosts[number].received().payload for number in waiting}
            moved = sum(arrived[number] - marks[number] for number in waiting)
            if moved < min(STALL_BYTES, case.size / 4):
                raise BenchError(f"stalled, with {len(waiting)} unfinished")
            marks, mark_time = arrived, now
        if now - meter.start > limit:
            raise BenchError(f"over {limit:.0f} s, with {len(waiting)} unfinished")
        time.sleep(POLL_SECONDS)


class _Meter:
    """Time, traffic and CPU since it was made."""

    def __init__(self, case: Case, net: Network, peers: list[Child]) -> None:
        self._case, self._peers = case, peers
        self._hub, self._hosts = net
        hosts = net.hosts
        self.started: dict[int, float] = {}
        self._crossed = self._trunk()
        self._sent = [host.sent() for host in hosts]
        self._received = [host.received() for host in hosts]
        self._cpu = [peer.cpu() for peer in peers]
        self._busy = machine_busy_seconds()
        self.start = time.monotonic()

    def sent(self, number: int) -> network.Traffic:
        return self._hosts[number].sent().since(self._sent[number])

    def _trunk(self) -> list[network.Traffic]:
        return [self._hub.sent(TRUNK), self._hub.received(TRUNK)] if self._case.far else []

    def read(self, finished: dict[int, Line]) -> Record:
        case, elapsed = self._case, time.monotonic() - self.start
        busy = (machine_busy_seconds() - self._busy) / elapsed / (os.cpu_count() or 1)
        cpu = [peer.cpu().since(then) for peer, then in zip(self._peers, self._cpu, strict=True)]
        crossed = [now.since(then) for now, then in zip(self._trunk(), self._crossed, strict=True)]
        received = [self._hosts[n].received().since(self._received[n]) for n in case.timed]
        wanted = case.size * len(case.timed)
        reports = [json.loads(line.text) for line in finished.values()]
        own = [report["overhead"] for report in reports if "overhead" in report]
        return {
            "seconds": sorted(line.at - self.started[n] for n, line in finished.items()),
            "interface_overhead": sum(traffic.bytes for traffic in received) / wanted - 1,
            "payload_overhead": sum(traffic.payload for traffic in received) / wanted - 1,
            "own_overhead": statistics.mean(own) if own else None,
            "origin_copies": self.sent(0).payload / case.size,
            "copies_across": [traffic.payload / case.size for traffic in crossed],
            "cpu_per_gib": sum(each.total for each in cpu) / (wanted / GIB),
            "relay_cpu_per_gib": sum(cpu[n].total for n in case.timed) / (wanted / GIB),
            "relay_loop_per_gib": sum(cpu[n].main_thread for n in case.timed) / (wanted / GIB),
            "peak_memory": max(peer.peak_memory() for peer in self._peers),
            "machine_busy": busy,
            "cpu_bound": max(busy, *(each.total / elapsed for each in cpu)) > CPU_BOUND,
        }


def calibrate(mbit: float, congestion: str, logs: Path) -> Record:
    """Time bare TCP over the same bound: what headers and ACKs cost any system on these links."""
    case = Case("bare", peers=1, mib=mbit / 2, mbit=mbit, congestion=congestion)
    assert case.bound
    with ExitStack() as stack:
        one, other = network.build(case, logs, stack).hosts
        return {
            name: probe.bare_copy(one, other, case.size, both_ways=both_ways) / case.bound
            for name, both_ways in [("one_way", False), ("both_ways", True)]
        }
