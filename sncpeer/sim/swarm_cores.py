"""Cores that all simulated peers share, as the real peers of a benchmark on one machine do.

The costs are seconds of one core, fitted to crowds of real peers on a virtual Zen 3. Most of what
an event costs there is that the process wakes with nothing in the caches.
"""

import math
from dataclasses import dataclass

LINK = 8e-3  # for each end: the handshake, the greeting, and a part of starting the program
EVENT = 0.5e-3  # a message that comes, or a frame that comes or leaves
BYTE = 3.2 / (1 << 30)  # sent or received, with the kernel's shaping
MULTIPLICATION = 0.03 / (1 << 30)  # in mixing, and again in decoding


@dataclass(slots=True)
class Cores:
    """They do one thing at a time, in the order of asking, and so many times as fast as one."""

    count: float = math.inf
    free_at: float = 0.0


@dataclass(slots=True)
class Process:
    cores: Cores
    busy: float = 0.0  # seconds for which it has been running or waiting to
    free_at: float = 0.0

    def run(self, seconds: float, now: float) -> float:
        """Returns when that will be done."""
        cores = self.cores
        done = cores.free_at = max(now, cores.free_at) + seconds / cores.count
        self.busy += done - max(now, self.free_at)
        self.free_at = done
        return done
