"""How long to wait before trying again what has failed, and may yet work."""

from sncpeer.node.transfer.progress import REPORT_SECONDS, Progress

_FIRST_SECONDS, _LONGEST_SECONDS = 1.0, 60.0
_REST_FACTOR = 10  # a try that hashes for a minute and fails is followed by ten of rest


class Backoff:
    def __init__(self) -> None:
        self._pause = self._checking = 0.0

    def note(self, progress: Progress) -> None:
        self._checking += REPORT_SECONDS * (progress.phase == "checking")

    def pause(self, lasted: float) -> float:
        """After a try that failed after so many seconds."""
        checking, self._checking = self._checking, 0.0
        if not self._pause or lasted - checking > _LONGEST_SECONDS:
            self._pause = _FIRST_SECONDS  # it had been working, so this is a new fault
        else:
            self._pause = max(min(2 * self._pause, _LONGEST_SECONDS), _REST_FACTOR * checking)
        return self._pause
