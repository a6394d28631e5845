"""The swarms that the schedule is held to. `scripts/soak.py table` runs them all."""

from dataclasses import dataclass, field

from sncpeer.sim.swarm import Scenario, simulate

# Bytes a second, and seconds one way.
LINKS = [(10e6 / 8, 20e-3), (1e9 / 8, 0.2e-3), (25e9 / 8, 0.02e-3)]


@dataclass(frozen=True)
class Row:
    peers: int
    mib: int
    most: float  # the last peer's time over the bound
    what: str = ""
    options: dict = field(default_factory=dict)
    spread: float = 0  # of the bound, over which the peers start
    once: bool = False  # it takes too long to run for every link and seed

    @property
    def name(self):
        return ", ".join(filter(None, [f"{self.peers:,} peers", f"{self.mib} MiB", self.what]))

    def scenario(self, rate, delay, seed):
        size = self.mib << 20
        timing = {"rate": rate, "delay": delay, "join_over": self.spread * size / rate}
        return Scenario(peers=self.peers, size=size, seed=seed, **timing, **self.options)


_BLIND = "no feedback", {"feedback": False}
TABLE = [
    *(Row(peers, 512, 1.08) for peers in (8, 16, 30, 34, 64)),
    Row(200, 256, 1.12),
    Row(1000, 256, 1.15, once=True),
    Row(34, 64, 1.20),
    Row(8, 32, 1.10),
    Row(40, 512, 1.15, "uplinks of 0.4 and 1.6", {"uplinks": (0.4, 1.6)}),
    Row(40, 512, 1.15, "starts spread over half the bound", spread=0.5),
    Row(40, 512, 1.15, "a tenth killed", {"deaths": 4}),
    Row(40, 512, 1.15, "two holders", {"holders": (1.0, 1.0)}),
    Row(40, 512, 1.15, "3 zones", {"zones": 3}),
    Row(8, 256, 1.08, *_BLIND),
    Row(34, 256, 1.45, *_BLIND),
    Row(100, 128, 1.45, *_BLIND),
]


def cells(row, seeds):
    """Each link's number, with a swarm to run on it."""
    runs = [(number, seed) for number in range(len(LINKS)) for seed in seeds]
    return [(n, row.scenario(*LINKS[n], seed)) for n, seed in ([(1, 0)] if row.once else runs)]


def run(cell):
    return cell[0], simulate(cell[1])
