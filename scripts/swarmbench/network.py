"""A network namespace for each host, joined by a bridge in a namespace of its own.

No namespace has a route out, and the bridge is clear of the machine's firewall. The namespaces
have no names: each lasts only as long as its processes, so there is nothing to clean up by hand.

    host: eth0 (tbf) --veth-- port ([tbf]) --[delay]-- bridge (loss) -- the other hosts

A second zone has a bridge of its own, joined to the first by an unshaped trunk.
"""

import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from swarmbench.cases import Case
from swarmbench.process import BenchError, Child

MTU = 1500
TRUNK = "trunk"
QUEUE_SECONDS, QUEUE_BYTES = 0.05, 64 << 10  # a link queues the sum of the two
HEADER_BYTES = 14 + 20 + 32  # Ethernet, IPv4, and TCP with timestamps


class Traffic(NamedTuple):
    """One direction of an interface. Offload lets one counted packet stand for several frames,
    so the headers in `bytes` depend on how large the sender's writes are; `payload` does not."""

    bytes: int
    packets: int

    @property
    def payload(self) -> int:
        return self.bytes - HEADER_BYTES * self.packets

    def since(self, before: "Traffic") -> "Traffic":
        return Traffic(self.bytes - before.bytes, self.packets - before.packets)


class Namespace:
    def __init__(self, name: str, logs: Path, stack: ExitStack) -> None:
        self._logs, self._stack = logs, stack
        # IPv6 would add chatter of its own to the counters.
        hold = "sysctl -qew net.ipv6.conf.default.disable_ipv6=1 && echo ready && exec cat"
        swarms = Child(["unshare", "--net", "sh", "-c", hold], logs / f"namespace-{name}.log")
        stack.callback(swarms.kill)
        swarms.expect()
        self.pid = swarms.pid
        self.enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]

    def run(self, command: str, stdin: str = "") -> None:
        argv = [*self.enter, *command.split()]
        done = subprocess.run(argv, input=stdin, text=True, capture_output=True)
        if done.returncode:
            raise BenchError(f"`{command}` failed: {' '.join(done.stderr.split())}")

    def ip(self, *commands: str) -> None:
        self.run("ip -batch -", "\n".join(commands) + "\n")

    def received(self, device: str = "eth0") -> Traffic:
        return Traffic(*self._counters(device)[0:2])

    def sent(self, device: str = "eth0") -> Traffic:
        return Traffic(*self._counters(device)[8:10])

    def _counters(self, device: str) -> list[int]:
        table = Path(f"/proc/{self.pid}/net/dev").read_text()
        return [int(field) for field in table.partition(f"{device}:")[2].split()[:16]]

    def start(
        self, name: str, command: Sequence[str], env: Mapping[str, str] | None = None
    ) -> Child:
        child = Child([*self.enter, *command], self._logs / f"{name}.log", env)
        self._stack.callback(child.kill)
        return child


class Host(Namespace):
    def __init__(self, number: int, logs: Path, stack: ExitStack) -> None:
        super().__init__(str(number), logs, stack)
        high, low = divmod(number + 1, 256)
        self.number = number
        self.address = f"10.77.{high}.{low}"
        self.mac = f"02:00:00:00:{high:02x}:{low:02x}"


class Network(NamedTuple):
    hub: Namespace  # its device TRUNK sends what enters the second zone
    hosts: list[Host]


def build(case: Case, logs: Path, stack: ExitStack) -> Network:
    """Lay the case's network. It goes away when `stack` closes."""
    hub = Namespace("hub", logs, stack)
    hub.run("sysctl -qew net.bridge.bridge-nf-call-iptables=0")
    hub.ip("link add hub up type bridge mcast_snooping 0")
    if case.far:
        hub.ip(
            "link add zone up type bridge mcast_snooping 0",
            f"link add {TRUNK} type veth peer name landing",
            f"link set {TRUNK} master hub up",
            "link set landing master zone up",
        )
    hosts = [Host(number, logs, stack) for number in range(len(case.uplinks))]
    for host, uplink in zip(hosts, case.uplinks, strict=True):
        hub.ip(
            f"link add port{host.number} mtu {MTU} type veth"
            f" peer name eth0 mtu {MTU} address {host.mac} netns {host.pid}",
            f"link set port{host.number} master {'zone' if host.number in case.far else 'hub'} up",
        )
        host.ip(
            "link set lo up",
            f"address add {host.address}/16 dev eth0 noprefixroute",
            "link set eth0 up",
            f"route add 10.77.0.0/16 dev eth0 congctl {case.congestion}",
            # Fixed neighbours, because a large swarm overflows the kernel's shared ARP table.
            *(f"neighbour add {other.address} lladdr {other.mac} dev eth0" for other in hosts),
        )
        if uplink:
            _shape_uplink(host, uplink)
        if host.number in case.slow:
            _shape(hub, f"port{host.number}", case.mbit * 1e6 / 8 / 10)
        if host.number in case.closed:
            _close(host)
        if case.round_trip_ms:
            # A round trip crosses two hosts' links, each in both directions.
            _delay(hub, host.number, case.round_trip_ms / 4, logs)
    if case.loss:
        _lose(hub, hosts, case.loss)
    return Network(hub, hosts)


def _grain(rate: float) -> tuple[int, int]:
    """The frames in an offloaded batch and the bytes in tbf's bucket, for bytes a second."""
    if rate < 1e6 / 8:  # the usual bucket would be seconds' worth of free bytes
        return 1, 4 << 10
    if rate < 500e6 / 8:
        return 8, 64 << 10
    # Whole batches of 64 KiB, as a fast card takes, and a bucket that outlasts a late timer.
    return 44, 512 << 10


def _shape(namespace: Namespace, device: str, rate: float) -> None:
    limit = round(rate * QUEUE_SECONDS) + QUEUE_BYTES
    tbf = f"tbf rate {rate * 8:.0f}bit burst {_grain(rate)[1]} limit {limit}"
    namespace.run(f"tc qdisc add dev {device} root {tbf}")


def _shape_uplink(host: Host, rate: float) -> None:
    _shape(host, "eth0", rate)
    # TCP keeps a few offloaded batches per connection in its own host's queue, and sizes them by
    # that connection's past speed. Left alone, the first connections keep some 25 times the share
    # of the others, which no router would give them. Batches of one size share the link evenly.
    frames, _ = _grain(rate)
    host.run(f"sysctl -qw net.ipv4.tcp_min_tso_segs={frames}")
    host.ip(f"link set eth0 gso_max_segs {frames}")


def _close(host: Host) -> None:
    """Drop every attempt to connect in silence, as a NAT does."""
    rules = "type filter hook input priority 0\niifname eth0 tcp flags & (syn | ack) == syn drop"
    host.run("nft -f -", f"table ip closed {{\nchain input {{\n{rules}\n}}\n}}\n")


def _delay(hub: Namespace, number: int, milliseconds: float, folder: Path) -> None:
    """Splice VDE's wirefilter into a link. Unlike netem, it needs nothing of the kernel."""
    near, far, side = f"near{number}", f"far{number}", f"side{number}"
    hub.ip(
        f"tuntap add {near} mode tap",
        f"tuntap add {far} mode tap",
        f"link add {side} up type bridge mcast_snooping 0",
        f"link set port{number} master {side}",
        f"link set {near} master {side} up",
        f"link set {far} master hub up",
    )
    socket = folder / f"vde{number}"
    switch = hub.start(near, ["vde_switch", "--hub", "--tap", near, "--sock", str(socket)])
    deadline = time.monotonic() + 10
    while not (socket / "ctl").exists():
        switch.poll(0.02)
        if time.monotonic() > deadline:
            raise BenchError("vde_switch did not start; see its log with --logs")
    hub.start(far, ["wirefilter", "-v", f"{socket}:tap://{far}", "-d", f"{milliseconds:g}"])


def _lose(hub: Namespace, hosts: list[Host], share: float) -> None:
    """Drop frames at random on their way to a host, after they have used the sender's uplink."""
    for host in hosts:
        # With offload, one drop would take a whole run of frames.
        host.ip("link set eth0 gso_max_segs 1")
    chains = [
        f"chain from{host.number} {{\n"
        f"type filter hook ingress device port{host.number} priority 0\n"
        f"numgen random mod 1000000 < {round(share * 1e6)} drop\n}}\n"
        for host in hosts
    ]
    hub.run("nft -f -", f"table netdev loss {{\n{''.join(chains)}}}\n")
