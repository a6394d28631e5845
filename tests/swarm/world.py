"""Simulated swarms with real 64-byte payloads, where every write is compared with the truth."""

import math

import numpy as np

from sncpeer.coding.spec import parse_code
from sncpeer.protocol.layout import Layout
from sncpeer.sim.swarm_network import Machine, Network
from sncpeer.swarm.holding.holdings import ContentInfo

SMALL_CODE = "chunked:k=128,d=16+bridge:size=64,count=2"
PACKET, WIDTH, RATE = 32768, 64, 1e6


class World(Network):
    def __init__(self, segments=4, code=SMALL_CODE, seed=0, padding=0, delay=0.01, rate=RATE):
        code = parse_code(code)
        packets = segments * code.k - padding
        truth = np.random.default_rng(seed).integers(0, 256, (segments * code.k, WIDTH), np.uint8)
        truth[packets:] = 0
        self.layout = Layout(packets * PACKET, code, PACKET)
        self.rate, self.bound = rate, self.layout.size / rate
        super().__init__(ContentInfo(self.layout, self._matches, WIDTH), truth, delay, seed)

    def _rows(self, block, count):
        first = block * self.layout.code.block_size
        return self.truth[first : first + count]

    def _matches(self, block, data):
        return bytes(data) == self._rows(block, self.layout.code.block_size).tobytes()

    def add(self, *known, kind=Machine, uplink=1.0, held=None, start=0.0, **options):
        host = kind(self, uplink * self.rate, **options)
        if held is not None:
            host.held[:] = bytes(map(held, range(self.layout.blocks)))
        write, lacking = host.write, self.lacking(host)

        def checked_write(block, rows, then):
            assert np.array_equal(rows, self._rows(block, len(rows))), "a wrong byte"
            if host.streams:
                assert block == lacking.pop(0), "out of order"
            write(block, rows, then)

        host.write = checked_write
        self.at(self.now + start + self.random.uniform(0, 0.05), host.start, *known)
        return host

    def lacking(self, host):
        """The blocks that it wants and does not hold."""
        skipped, step = host.skipped.ljust(self.layout.segments, b"\0"), self.layout.code.blocks
        return [b for b, held in enumerate(host.held) if not (held or skipped[b // step])]

    def finish(self, hosts, within=20):
        """Run until the hosts are complete, which must be within so many bounds. Returns when."""
        deadline = self.now + within * self.bound
        while waiting := [host for host in hosts if host.finished_at == math.inf]:
            gaps = {host.address.host: host.peer.counts.gaps() for host in waiting if host.alive}
            assert self.now < deadline, f"still waiting: {gaps}"
            self.run(self.now + 0.25)
        assert not any(map(self.lacking, hosts))
        return max(host.finished_at for host in hosts)

    def overhead(self, host):
        return host.peer.counts.received_packets / host.peer.counts.needed_packets - 1
