"""One run of one system on one case.

The clock starts when the fetchers are told to go and stops when the last timed one has finished.
Counters and CPU cover the same span, so bytes sent to a peer that has finished count as overhead.
A run is good only if every timed copy then equals the source.
"""

import json
import os
import statistics
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

from swarmbench import content, network, probe
from swarmbench.cases import GIB, Case
from swarmbench.network import Host
from swarmbench.process import BenchError, Child, Line, machine_busy_seconds

Record = dict[str, Any]

POLL_SECONDS = 0.02
STALL_SECONDS = 30  # with less than STALL_BYTES arriving at the unfinished peers
STALL_BYTES = 256 << 10
CPU_BOUND = 0.85  # of all the cores by the machine, or of one core by one peer


class Runner(Protocol):
    def launch(
        self, case: Case, hosts: list[Host], source: Path, folders: list[Path]
    ) -> tuple[list[Child], str]:
        """Start a peer on each host. Return them with the line that sets a fetcher going.

        On return the holders are serving and the fetchers are waiting. A fetcher prints one
        JSON object when its copy is complete.
        """


def run(case: Case, runner: Runner, source: Path, work: Path, logs: Path, limit: float) -> Record:
    with ExitStack() as stack:
        hosts = network.build(case, logs, stack)
        round_trips = probe.RoundTrips(hosts[-1], hosts[0])
        folders = [work / str(host.number) for host in hosts]
        for folder in folders:
            folder.mkdir()
        peers, go = runner.launch(case, hosts, source, folders)
        idle_ms = round_trips.idle_ms()

        meter = _Meter(hosts, peers)
        for number in case.fetchers:
            peers[number].tell(go)
        finished: dict[int, Line] = {}
        failure = None
        try:
            _watch(case, hosts, peers, meter, finished, limit)
        except BenchError as error:
            failure = str(error)
        record = meter.read(case, finished)
        record["round_trip_ms"] = {"idle": idle_ms, "loaded": round_trips.recent_ms(meter.start)}

        for peer in reversed(peers):
            peer.stop()  # gently, for libtorrent may still hold verified pieces in memory
    wrong = [n for n in finished if not content.same(source, folders[n] / content.NAME)]
    if wrong:
        failure = f"WRONG BYTES at peers {wrong}"
    return {**record, "failure": failure}


def _watch(
    case: Case,
    hosts: list[Host],
    peers: list[Child],
    meter: "_Meter",
    finished: dict[int, Line],
    limit: float,
) -> None:
    """Deal the case's faults and fill `finished`, until all are in it or the run has failed."""
    victims, origin_stays = list(case.victims), not case.origin_copies
    waiting = case.timed
    marks, mark_time = dict.fromkeys(waiting, 0), meter.start
    while True:
        for number in waiting:
            if line := peers[number].poll():
                finished[number] = line
        waiting = [number for number in waiting if number not in finished]
        if not waiting:
            return
        for rogue in case.rogues:
            peers[rogue].poll()  # one that has crashed would make this a clean run
        now = time.monotonic()
        if victims and case.bound and now - meter.start > case.bound / 2:
            while victims:
                peers[victims.pop()].kill()
        if not origin_stays and meter.sent(0).payload >= case.origin_copies * case.size:
            peers[0].kill()
        if now - mark_time > STALL_SECONDS:
            arrived = {number: hosts[number].received().payload for number in waiting}
            if sum(arrived[number] - marks[number] for number in waiting) < STALL_BYTES:
                raise BenchError(f"stalled, with {len(waiting)} unfinished")
            marks, mark_time = arrived, now
        if now - meter.start > limit:
            raise BenchError(f"over {limit:.0f} s, with {len(waiting)} unfinished")
        time.sleep(POLL_SECONDS)


class _Meter:
    """Time, traffic and CPU since it was made."""

    def __init__(self, hosts: list[Host], peers: list[Child]) -> None:
        self._hosts, self._peers = hosts, peers
        self._sent = [host.sent() for host in hosts]
        self._received = [host.received() for host in hosts]
        self._cpu = [peer.cpu() for peer in peers]
        self._busy = machine_busy_seconds()
        self.start = time.monotonic()

    def sent(self, number: int) -> network.Traffic:
        return self._hosts[number].sent().since(self._sent[number])

    def read(self, case: Case, finished: dict[int, Line]) -> Record:
        elapsed = time.monotonic() - self.start
        busy = (machine_busy_seconds() - self._busy) / elapsed / (os.cpu_count() or 1)
        cpu = [peer.cpu() - before for peer, before in zip(self._peers, self._cpu, strict=True)]
        received = [self._hosts[n].received().since(self._received[n]) for n in case.timed]
        wanted = case.size * len(case.timed)
        reports = [json.loads(line.text) for line in finished.values()]
        own = [report["overhead"] for report in reports if "overhead" in report]
        return {
            "seconds": sorted(line.at - self.start for line in finished.values()),
            "interface_overhead": sum(traffic.bytes for traffic in received) / wanted - 1,
            "payload_overhead": sum(traffic.payload for traffic in received) / wanted - 1,
            "own_overhead": statistics.mean(own) if own else None,
            "origin_copies": self.sent(0).payload / case.size,
            "cpu_per_gib": sum(cpu) / (wanted / GIB),
            "machine_busy": busy,
            "cpu_bound": max(busy, max(cpu) / elapsed) > CPU_BOUND,
        }


def calibrate(mbit: float, logs: Path) -> Record:
    """Time bare TCP over the same bound: what headers and ACKs cost any system on these links."""
    case = Case("bare", peers=1, mib=max(1, round(mbit / 2)), mbit=mbit)
    assert case.bound
    with ExitStack() as stack:
        one, other = network.build(case, logs, stack)
        return {
            name: probe.bare_copy(one, other, case.size, both_ways=both_ways) / case.bound
            for name, both_ways in [("one_way", False), ("both_ways", True)]
        }
