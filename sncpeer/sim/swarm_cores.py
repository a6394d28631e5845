"""Cores that all simulated peers share, as the real peers of a benchmark on one machine do.

The costs are seconds of one core, fitted to crowds of real peers on a virtual Zen 3. Most of what
an event costs there is that the process wakes with nothing in the caches.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

LINK = 8e-3  # for each end: the handshake, the greeting, and a part of starting the program
EVENT = 0.5e-3  # a message that comes, or a frame that comes or leaves
BYTE = 3.2 / (1 << 30)  # sent or received, with the kernel's shaping
MULTIPLICATION = 0.03 / (1 << 30)  # in mixing, and again in decoding


class Timeline(Protocol):
    now: float

    def at(self, time: float, action: Callable[[], None]) -> None: ...


@dataclass(slots=True)
class Process:
    jobs: int = 0
    last_tag: float = 0.0
    woke_at: float = 0.0
    busy_before: float = 0.0

    def busy(self, now: float) -> float:
        """Seconds for which it has been running or waiting to."""
        return self.busy_before + (now - self.woke_at if self.jobs else 0.0)


class Cores:
    """They do one job at a time, and `count` times as fast as one core.

    As under Linux, a process with little to do does not wait for another's backlog. The rule is
    self-clocked fair queueing: a job's tag is the time that its process will have had when the job
    ends, counted from the tag of the job that is running, and the lowest tag goes next.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.count = math.inf
        self._timeline = timeline
        self._waiting: list[tuple[float, int, float, Process, Callable[[], None]]] = []
        self._order = itertools.count()
        self._tag = 0.0
        self._is_running = False

    def run(self, process: Process, seconds: float, then: Callable[[], None]) -> None:
        """Call `then` once the process has done its earlier jobs, and had so much more time."""
        if not process.jobs:
            if not seconds:
                self._timeline.at(self._timeline.now, then)
                return
            process.woke_at = self._timeline.now
        process.jobs += 1
        process.last_tag = max(process.last_tag, self._tag) + seconds
        heapq.heappush(self._waiting, (process.last_tag, next(self._order), seconds, process, then))
        if not self._is_running:
            self._start_next()

    def _start_next(self) -> None:
        self._is_running = bool(self._waiting)
        if not self._waiting:
            return
        self._tag, _, seconds, process, then = heapq.heappop(self._waiting)

        def finish() -> None:
            process.busy_before = process.busy(now := self._timeline.now)
            process.jobs, process.woke_at = process.jobs - 1, now
            then()
            self._start_next()

        self._timeline.at(self._timeline.now + seconds / self.count, finish)
