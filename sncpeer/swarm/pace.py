"""The schedule's clock, which beats once for each new class that a holder starts on.

Waits counted in beats suit any link speed and packet size. In a silence the clock runs on at its
recent rate, so a wait always ends.
"""

from collections import deque

_MEMORY = 32  # beats that the rate is taken over
_GUESS = 0.1  # seconds a beat, until some have been seen
_GUESS_WEIGHT = 4
_SHORTEST = 1e-3


class Pace:
    def __init__(self, now: float) -> None:
        self._times: deque[float] = deque(maxlen=_MEMORY + 1)
        self._period = _GUESS
        self._beat = 0.0
        self._at = now

    def beat(self, now: float) -> float:
        return self._beat + (now - self._at) / self._period

    def pulse(self, now: float) -> float:
        """Count a new class, and return the beat."""
        self._beat = max(self._beat + 1, self.beat(now))
        self._at = now
        self._times.append(now)
        gaps = len(self._times) - 1
        guesses = _GUESS_WEIGHT * (1 - gaps / _MEMORY)
        period = (now - self._times[0] + guesses * _GUESS) / (gaps + guesses)
        self._period = max(period, _SHORTEST)
        return self._beat
