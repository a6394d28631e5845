"""The swarms that are measured, and the fluid bound of each.

Hosts are numbered: first the complete holders, of which host 0 is the origin, then the fetchers.
Uplinks are shaped, and downlinks only where a case says so. Rates are tbf's own, so they include
Ethernet, IP and TCP headers.
"""

from dataclasses import dataclass, replace

MIB = 1 << 20
GIB = 1 << 30


@dataclass(frozen=True)
class Case:
    name: str
    peers: int = 16
    mib: float = 128
    mbit: float = 50  # 0 leaves the links unshaped
    holder_speeds: tuple[float, ...] = (1,)  # times `mbit`, one for each complete holder
    seeders: int = 1  # holders that run `seed`; the others join with a whole copy
    peer_speeds: tuple[float, ...] = (1,)  # times `mbit`, dealt to the fetchers in turn
    rolling: bool = False  # the fetchers start evenly over the time of one copy from the origin
    slow_peers: int = 0  # the last fetchers, whose downlink is a tenth of `mbit`; not timed
    closed_peers: int = 0  # the last fetchers, which accept no connection
    far_peers: int = 0  # the last fetchers, which lie in a second zone
    killed_share: float = 0  # of the fetchers, killed when half of the bound has passed
    origin_copies: float = 0  # the origin is killed once it has sent this many; 0 means never
    round_trip_ms: float = 0
    loss: float = 0
    congestion: str = "bbr"  # for both systems
    polluters: int = 0
    pollution: float = 0  # the share of its packets that a polluter corrupts
    schedule: str = ""
    code: str = ""
    feedback: bool = True

    @property
    def size(self) -> int:
        return round(self.mib * MIB)

    @property
    def sncpeer_only(self) -> bool:
        return bool(self.polluters or self.schedule or self.code or not self.feedback)

    @property
    def holders(self) -> range:
        return range(len(self.holder_speeds))

    @property
    def fetchers(self) -> range:
        return range(len(self.holders), len(self.holders) + self.peers)

    @property
    def victims(self) -> range:
        return self._last(round(self.peers * self.killed_share))

    @property
    def slow(self) -> range:
        return self._last(self.slow_peers)

    @property
    def closed(self) -> range:
        return self._last(self.closed_peers)

    @property
    def far(self) -> range:
        return self._last(self.far_peers)

    def _last(self, count: int) -> range:
        return self.fetchers[max(0, self.peers - count) :]

    @property
    def rogues(self) -> range:
        return self.fetchers[: self.polluters]

    @property
    def timed(self) -> list[int]:
        """The fetchers that must finish: those that are honest, left alive and not slowed."""
        untimed = {*self.victims, *self.rogues, *self.slow}
        return [i for i in self.fetchers if i not in untimed]

    @property
    def starts(self) -> dict[int, float]:
        """For each fetcher, the seconds after the first at which it starts."""
        span = self.size / self.uplinks[0] if self.rolling else 0
        return {host: span * i / max(1, self.peers - 1) for i, host in enumerate(self.fetchers)}

    @property
    def uplinks(self) -> list[float]:
        """Bytes per second, by host."""
        dealt = [self.peer_speeds[i % len(self.peer_speeds)] for i in range(self.peers)]
        return [speed * self.mbit * 1e6 / 8 for speed in (*self.holder_speeds, *dealt)]

    @property
    def bound(self) -> float | None:
        """max(size / holders' uplinks, peers x size / all uplinks), over the hosts left alive."""
        if not self.mbit:
            return None
        alive = [rate for host, rate in enumerate(self.uplinks) if host not in self.victims]
        holders = len(self.holders)
        copies = len(alive) - holders - len(self.slow)
        # Peers that accept no connection cannot serve each other.
        reachable = sum(rate for host, rate in enumerate(self.uplinks) if host not in self.closed)
        shares = 1 / sum(alive[:holders]), copies / sum(alive), len(self.closed) / reachable
        return self.size * max(shares)


def _with_variants(case: Case) -> list[Case]:
    """The case, then the same without each of the two things that sncpeer adds by default."""
    return [
        case,
        replace(case, name=f"{case.name}-paper", schedule="paper"),
        replace(case, name=f"{case.name}-chunked", code="chunked:k=512,d=32"),
    ]


_EIGHT = Case("eight", peers=8, mib=256, mbit=60)

CASES = {
    case.name: case
    for case in [
        *_with_variants(Case("flash")),
        Case("crowd-24", peers=24, mib=96, mbit=14),
        Case("crowd-48", peers=48, mib=96, mbit=14),
        Case("crowd-34", peers=34, mib=256, mbit=80),
        Case("crowd-unshaped", peers=40, mib=256, mbit=0),
        _EIGHT,
        replace(_EIGHT, name="eight-no-feedback", feedback=False),
        replace(_EIGHT, name="eight-paper", schedule="paper"),
        replace(_EIGHT, name="rolling", rolling=True),
        replace(_EIGHT, name="thin", mib=128, peer_speeds=(0.25,)),
        replace(_EIGHT, name="slow-downlinks", slow_peers=2),
        replace(_EIGHT, name="dial-out", closed_peers=6),
        replace(_EIGHT, name="zones", far_peers=4),
        replace(_EIGHT, name="two-seeders", holder_speeds=(1, 1), seeders=2),
        Case("one-thin", peers=3, mib=64, mbit=60, peer_speeds=(1 / 60, 1, 1)),
        Case("small-100k", peers=4, mib=100_000 / MIB),
        Case("small-1m", peers=8, mib=1),
        Case("small-6m", peers=11, mib=6),
        Case("small-8m", peers=12, mib=8),
        # The origin sends 16 kB a second.
        Case("small-slow-origin", peers=4, mib=200_000 / MIB, holder_speeds=(0.128 / 50,)),
        Case("large", mib=512),
        Case("unequal", peer_speeds=(0.4, 1.6)),
        *_with_variants(Case("killed", killed_share=0.25)),
        Case("origin-leaves", origin_copies=1.1),
        Case("origin-leaves-early", origin_copies=1.02),
        Case("slow-origin", mib=512, holder_speeds=(0.25,)),
        Case("two", peers=2),
        Case("three", peers=3),
        Case("late-joiner", peers=1, holder_speeds=(0.4, 0.8, 1.2, 1.6)),
        # Delay is made in user space, at a cost per packet that two cores bear for few peers.
        Case("delay", peers=4, round_trip_ms=50),
        Case("far", peers=1, mib=64, mbit=100, round_trip_ms=100),
        Case("loss", loss=0.01),
        Case("delay-and-loss", peers=4, mib=64, round_trip_ms=50, loss=0.01),
        Case("gigabit", peers=3, mib=1536, mbit=1000),
        Case("unshaped", peers=4, mib=1024, mbit=0),
        Case("one", peers=1, mib=1024, mbit=0),
        Case("few-fast", peers=7, mib=200, mbit=100),
        Case("many-slow", peers=24, mib=48, mbit=20),
        Case("polluter-1-always", polluters=1, pollution=1),
        Case("polluter-1-rare", polluters=1, pollution=0.001),
        Case("polluter-3-always", polluters=3, pollution=1),
        Case("polluter-3-rare", polluters=3, pollution=0.001),
    ]
}
