"""The paper's transmission opportunities: when the uplink can take a frame, a schedule picks it.

Only a few links send at a time. Packets are then chosen late and arrive soon, control messages
seldom wait behind a frame, and the uplink's queue stays short, so acknowledgements get through. A
frame that takes far longer than the uplink's rate explains has met a slow receiver or a long path,
and stops counting, so that it holds up nobody else.
"""

import math
from collections.abc import Callable

from sncpeer import limits
from sncpeer.protocol.layout import Layout
from sncpeer.swarm.driver import Alarm, Driver
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.schedule import Neighbour

_TURNS = 2  # so that one frame leaves while the next is being made
_FIRST_TURNS = limits.MESH  # until the rate is known, as no turn can run out before that
_PATIENCE = 1.5  # times what a frame should take
_SMOOTHING = 0.9  # of the rate's past, with each frame


class Uplink:
    def __init__(
        self,
        layout: Layout,
        next_frame: Callable[[], tuple[Neighbour, Outgoing] | None],
        driver: Driver,
        act: Callable[[], None],
    ) -> None:
        """`act` is called when a turn has run out, and should lead to `fill`."""
        self._layout = layout
        self._next_frame = next_frame
        self._driver = driver
        self._alarm = Alarm(driver, act)
        self._turns: list[Neighbour] = []
        self._first_turn_ends = math.inf
        self.rate = 0.0  # bytes a second while there are some to send, once that has been seen
        self._bytes = self._seconds = self._counted_to = 0.0

    def fill(self) -> None:
        now = self._driver.now()
        if now >= self._first_turn_ends:
            self._count_time()
        while len(self._turns) < (_TURNS if self.rate else _FIRST_TURNS):
            if not (chosen := self._next_frame()):
                break
            self._count_time()
            neighbour, frame = chosen
            neighbour.sending = frame.packets.count * self._layout.width(frame.packing)
            self._turns.append(neighbour)
            self._allow(neighbour, now)
            self._driver.transmit(neighbour.link, frame)
        self._alarm.set(self._first_turn_ends)

    def _allow(self, neighbour: Neighbour, now: float) -> None:
        allowed = _PATIENCE * _TURNS * neighbour.sending / self.rate if self.rate else math.inf
        neighbour.turn_ends = now + allowed
        self._first_turn_ends = min(self._first_turn_ends, neighbour.turn_ends)

    def lost(self, neighbour: Neighbour) -> None:
        self._count_time(neighbour)

    def drained(self, neighbour: Neighbour) -> None:
        self.lost(neighbour)
        self._bytes = self._bytes * _SMOOTHING + neighbour.sending
        self._seconds *= _SMOOTHING
        self.rate = self._bytes / self._seconds if self._seconds else 0.0
        neighbour.sending = 0
        for each in self._turns:
            if each.turn_ends == math.inf:
                self._allow(each, self._counted_to)

    def _count_time(self, leaving: Neighbour | None = None) -> None:
        """Add up the time for which some frame has had a turn, and end the turns that are over."""
        now = self._driver.now()
        if self._turns:
            busy_until = min(now, max([each.turn_ends for each in self._turns]))
            self._seconds += max(0.0, busy_until - self._counted_to)
            self._turns = [e for e in self._turns if e.turn_ends > now and e is not leaving]
            self._first_turn_ends = min([e.turn_ends for e in self._turns], default=math.inf)
        self._counted_to = now
