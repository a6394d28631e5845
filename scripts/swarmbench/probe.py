"""Plain sockets, to measure the test network itself: its round trip and what bare TCP gets."""

import socket
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from swarmbench.network import Host
from swarmbench.process import BenchError, module

PORT = 7000
CHUNK = 1 << 17
PING_SECONDS = 0.1


class RoundTrips:
    """Pings from one host to another, for as long as the network lasts."""

    def __init__(self, source: Host, target: Host) -> None:
        target.start("echo", module("probe", "echo", target.address)).expect()
        self._pinger = source.start("ping", module("probe", "ping", target.address))

    def idle_ms(self) -> float:
        return statistics.median(float(self._pinger.expect(20).text) for _ in range(5))

    def recent_ms(self, since: float) -> float | None:
        times = [float(line.text) for line in iter(self._pinger.poll, None) if line.at > since]
        return statistics.median(times) if times else None


def bare_copy(one: Host, other: Host, size: int, *, both_ways: bool) -> float:
    """Seconds to move `size` bytes over one connection, or over one in each direction.

    Both ways is the lot of a relay, whose uplink also carries the ACKs for what it receives.
    """
    pairs = [(one, other), (other, one)] if both_ways else [(one, other)]
    sinks, sources = [], []
    for sender, receiver in pairs:
        sinks.append(receiver.start("sink", module("probe", "sink", receiver.address)))
        sources.append(sender.start("source", module("probe", "source", receiver.address)))
    for child in sinks + sources:
        child.expect()
    start = time.monotonic()
    for source in sources:
        source.tell(str(size))
    lines = [sink.expect(600) for sink in sinks]
    if any(int(line.text) != size for line in lines):
        raise BenchError("the bare TCP copy was cut short")
    return max(line.at for line in lines) - start


def _echo(address: str) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((address, PORT))
        print("ready", flush=True)
        while True:
            server.sendto(*server.recvfrom(64))


def _ping(address: str) -> None:
    while True:
        # A new socket each time, so that a late answer is never taken for the next one.
        with socket.socket(type=socket.SOCK_DGRAM) as client, suppress(OSError):
            client.settimeout(1)
            start = time.monotonic()
            client.sendto(b"ping", (address, PORT))
            client.recv(64)
            print((time.monotonic() - start) * 1000, flush=True)
        time.sleep(PING_SECONDS)


def _sink(address: str) -> None:
    with socket.create_server((address, PORT)) as server:
        print("ready", flush=True)
        connection, _ = server.accept()
    total = 0
    while data := connection.recv(CHUNK):
        total += len(data)
    print(total, flush=True)


def _source(address: str) -> None:
    print("ready", flush=True)
    size = int(input())
    with socket.create_connection((address, PORT)) as connection:
        for offset in range(0, size, CHUNK):
            connection.sendall(bytes(min(CHUNK, size - offset)))


if __name__ == "__main__":
    roles: dict[str, Callable[[str], None]]
    roles = {"echo": _echo, "ping": _ping, "sink": _sink, "source": _source}
    roles[sys.argv[1]](sys.argv[2])
