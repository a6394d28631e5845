"""What the kinds of source have in common: their failures, and trying again."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar

from sncpeer.errors import IntegrityError, NetworkError, UsageError
from sncpeer.remote.url import Url

T = TypeVar("T")
CHUNK_BYTES = 256 << 10  # taken from a response at once
SILENCE_SECONDS = 20.0  # after which a request is made again
CONNECT_SECONDS = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
_TRIES = 8  # in a row that bring nothing; one for which the source names a time is not counted
_TRIES_UNANSWERED = 2  # of a source that has never answered


class OutOfReach(NetworkError):
    """This machine has no route to the source, or no right to it. Another may have."""


class Missing(UsageError):
    pass


class Changed(IntegrityError):
    def __init__(self, shown: str) -> None:
        super().__init__(
            f"{shown} has changed while it was being read; "
            "run the command again to get the new version"
        )


class TryAgain(Exception):
    def __init__(self, cause: str, seconds: float | None = None) -> None:
        """`cause` is safe to print, and `seconds` is the wait that the source asks for."""
        self.cause, self.seconds = cause, seconds


class Stopped(Exception):
    pass


class RemoteFile(NamedTuple):
    path: str  # below the root; empty for content that is one file
    size: int
    check: str = ""  # the source's own digest of it
    tag: str = ""  # that changes whenever it does


class Listing(NamedTuple):
    name: str
    files: Sequence[RemoteFile]
    commit: str = ""
    repository: str = ""  # these two are as in `Provenance`
    branch: str = ""


Wanted = Callable[[str], bool]  # of a file's path


class Remote(ABC):
    def __init__(self, url: Url, patience: float) -> None:
        """`patience` is the most seconds for which a request is made again."""
        self.shown, self.name = url.shown, url.name
        self.has_answered = False
        self.saved_bytes = 0  # of a file that has to be read whole, before it can be listed
        self.trouble = ""  # why a request is being made again
        self._patience = patience
        self._stopped = threading.Event()

    @abstractmethod
    def listing(self, wanted: Wanted) -> Listing:
        """Pin the present version, and list it."""

    @abstractmethod
    def _open(
        self, file: RemoteFile, start: int, stop: int
    ) -> AbstractContextManager[Iterator[bytes]]:
        """One try at those bytes of the pinned version."""

    def read(self, file: RemoteFile, start: int, stop: int) -> Iterator[bytes]:
        """A response that breaks off is taken up where it ended."""
        retries = _Retries(self)
        while start < stop:
            try:
                with self._open(file, start, stop) as chunks:
                    for chunk in chunks:
                        self._check_stopped()
                        yield chunk[: stop - start]
                        start, retries, self.trouble = start + len(chunk), _Retries(self), ""
                if start < stop:
                    raise TryAgain("the answer broke off")
            except TryAgain as error:
                retries.pause(error)

    def close(self) -> None:
        """Any thread's call then ends soon, with `Stopped`."""
        self._stopped.set()

    def _tried(self, request: Callable[[], T]) -> T:
        retries = _Retries(self)
        while True:
            try:
                self._check_stopped()
                result = request()
            except TryAgain as error:
                retries.pause(error)
            else:
                self.has_answered, self.trouble = True, ""
                return result

    def _check_stopped(self) -> None:
        if self._stopped.is_set():
            raise Stopped


class _Retries:
    def __init__(self, remote: Remote) -> None:
        self._remote, self._count, self._began = remote, 0, time.monotonic()

    def pause(self, error: TryAgain) -> None:
        remote, asked = self._remote, error.seconds
        cause = f"cannot read {remote.shown}: {error.cause}"
        self._count += asked is None
        is_late = time.monotonic() - self._began > remote._patience
        if is_late or self._count >= (_TRIES if remote.has_answered else _TRIES_UNANSWERED):
            raise OutOfReach(f"{cause}; check the URL and the network, and try again")
        if asked is not None:
            cause += f", and it asks for a wait of {asked:.0f} s"
            if time.monotonic() - self._began + asked > remote._patience:
                raise OutOfReach(f"{cause}; try again then, or raise --timeout")
        remote.trouble = cause
        pause = min(_FIRST_PAUSE * 2 ** max(0, self._count - 1), _LONGEST_PAUSE)
        if remote._stopped.wait(max(pause, asked or 0)):
            raise Stopped
