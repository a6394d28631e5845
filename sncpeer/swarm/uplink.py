"""The paper's transmission opportunities: when the uplink can take a frame, a schedule picks it.

Only a few links send at a time. Packets are then chosen late and arrive soon, control messages
seldom wait behind a frame, and the uplink's queue stays short, so acknowledgements get through. A
frame that takes far longer than the uplink's rate explains has met a slow receiver or a long path,
and stops counting, so that it holds up nobody else.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from sncpeer.swarm.driver import Alarm, Driver
from sncpeer.swarm.schedule import Neighbour, Schedule

_TURNS = 2  # so that one frame leaves while the next is being made
_PATIENCE = 1.5  # times what a frame should take
_MEMORY = 0.9  # of the rate's past, with each frame


class Uplink:
    def __init__(
        self, schedules: Sequence[Schedule[Any]], driver: Driver, act: Callable[[], None]
    ) -> None:
        """`act` is called when a turn has run out, and should lead to `fill`."""
        self._schedules = list(schedules)
        self._driver = driver
        self._alarm = Alarm(driver, act)
        self._turns: list[Neighbour] = []
        self._packets = self._seconds = self._counted_to = 0.0

    @property
    def rate(self) -> float:
        """Packets a second while there are some to send, or 0 until that has been seen."""
        return self._packets / self._seconds if self._seconds else 0.0

    def fill(self) -> None:
        now = self._count_time()
        while len(self._turns) < _TURNS or not self.rate:
            if not (chosen := self._schedules[0].next_frame() or self._schedules[1].next_frame()):
                return
            self._schedules.reverse()
            neighbour, frame = chosen
            neighbour.sending = frame.packets.count
            allowed = _PATIENCE * _TURNS * neighbour.sending / self.rate if self.rate else math.inf
            neighbour.turn_ends = now + allowed
            self._turns.append(neighbour)
            self._driver.transmit(neighbour.link, frame)
        self._alarm.set(min(each.turn_ends for each in self._turns))

    def lost(self, neighbour: Neighbour) -> None:
        self._count_time()
        if neighbour in self._turns:
            self._turns.remove(neighbour)

    def drained(self, neighbour: Neighbour) -> None:
        self.lost(neighbour)
        now = self._counted_to
        self._packets = self._packets * _MEMORY + neighbour.sending
        self._seconds *= _MEMORY
        neighbour.sending = 0
        for each in self._turns:
            if each.turn_ends == math.inf and self.rate:
                each.turn_ends = now + _PATIENCE * _TURNS * each.sending / self.rate

    def _count_time(self) -> float:
        now = self._driver.now()
        if self._turns:
            busy_until = min(now, max(each.turn_ends for each in self._turns))
            self._seconds += max(0.0, busy_until - self._counted_to)
            self._turns = [each for each in self._turns if each.turn_ends > now]
        self._counted_to = now
        return now
