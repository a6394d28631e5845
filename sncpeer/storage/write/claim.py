"""Which fetch works in a partial download, among machines that may share no locks.

The claim is the highest-numbered file in a folder. Taking it is creating the next number, which
only one fetch can do, and its owner rewrites it every few seconds to show that it is alive.
All this only saves work. A wrong guess about an owner must cost no wrong byte: see partial.py.
"""

import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from sncpeer import mounts
from sncpeer.storage import system

BEAT_SECONDS = 2.0
LEASE_SECONDS = 20.0  # an owner that is silent for this long is taken for gone
_RECORD_BYTES = 512  # always, so that rewriting a record never shortens it
_OPEN = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK


@dataclass(frozen=True)
class Owner:
    run: str = ""
    digest: str = ""  # of the manifest
    machine: str = ""  # one running kernel's one mount: as far as a lock can be believed
    locked: bool = False
    pid_space: str = ""
    pid: int = 0
    beat: int = 0
    done: int = 0  # bytes


@dataclass(frozen=True)
class ClaimSnapshot:
    """A claim at one moment."""

    path: Path
    owner: Owner  # blank if the record is damaged
    age: float
    exists: bool | None  # whether the owner's process does, if this machine can know

    @property
    def is_stale(self) -> bool:
        return self.age > LEASE_SECONDS

    def expire(self) -> None:
        with suppress(OSError):
            os.utime(self.path, (0, 0))


def read_claim(folder: Path) -> ClaimSnapshot | None:
    """The claim in a folder, if there is one."""
    try:
        if number := _highest(folder):
            path = folder / str(number)
            with system.closing(os.open(path, _OPEN)) as file:
                owner, age = _read(file), time.time() - os.fstat(file).st_mtime
                return ClaimSnapshot(path, owner, age, _exists(owner, folder, file))
    except OSError as error:
        if not system.is_gone(error):
            raise
    return None


class Claim:
    def __init__(self, path: Path, owner: Owner) -> None:
        self.done = 0
        self.lost = False  # as of the last look
        self._path = path
        self._owner = owner
        self._lock: int | None = None
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep, name="sncpeer-claim", daemon=True)

    @classmethod
    def take(cls, folder: Path, run: str, digest: str, after: ClaimSnapshot | None) -> Self:
        """Raises FileExistsError or FileNotFoundError if another fetch was quicker."""
        number = int(after.path.name) + 1 if after else 1
        machine = _machine(folder)
        owner = Owner(run, digest, machine, False, _pid_space(), os.getpid())
        claim, draft = cls(folder / str(number), owner), folder / f"draft-{run}"
        try:
            with system.closing(os.open(draft, _OPEN | os.O_CREAT | os.O_EXCL, 0o600)) as file:
                _write(file, owner)
            system.rename_new(draft, claim._path)
            if _highest(folder) > number:
                raise FileExistsError
            for name in os.listdir(folder):
                if name.startswith("draft-") or (name.isdecimal() and int(name) < number):
                    with suppress(OSError):
                        os.unlink(folder / name)
            claim._hold()
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            claim.release()
            raise
        return claim

    def check(self) -> bool:
        """Whether the claim is still ours, as far as the disk will say."""
        try:
            with system.closing(os.open(self._path, _OPEN)) as file:
                self.lost |= _read(file).run != self._owner.run
        except OSError as error:
            self.lost |= system.is_gone(error)
        return not self.lost

    def release(self) -> None:
        self._released.set()
        if self._heartbeat.is_alive():
            self._heartbeat.join()
        # NFS would keep a file that is removed while it is open, and so the folder too.
        if self._lock is not None:
            with suppress(OSError):
                os.close(self._lock)
            self._lock = None
        if self.check():
            with suppress(OSError):
                self._path.unlink()

    def _hold(self) -> None:
        self._lock = os.open(self._path, _OPEN)
        with suppress(OSError), system.closing(os.open(self._path, _OPEN)) as other:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._owner = replace(self._owner, locked=is_locked(other) is True)
        self._beat()
        self._heartbeat.start()

    def _keep(self) -> None:
        while not (self._released.wait(BEAT_SECONDS) or self.lost):
            self._beat()

    def _beat(self) -> None:
        self._owner = replace(self._owner, beat=self._owner.beat + 1, done=self.done)
        if self.check():
            # Opened each time, because other machines see a write only once its file is closed.
            with suppress(OSError), system.closing(os.open(self._path, _OPEN)) as file:
                _write(file, self._owner)


def is_locked(file: int) -> bool | None:
    """Whether somebody else holds a lock on the file, or None where there are no locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return True if isinstance(error, BlockingIOError) else None
    return False


def _exists(owner: Owner, folder: Path, file: int) -> bool | None:
    if owner.machine != _machine(folder):
        return None
    if owner.locked:
        return is_locked(file)
    if owner.pid > 0 and owner.pid_space == _pid_space():
        try:
            os.getpgid(owner.pid)
        except (OSError, OverflowError) as error:
            return False if isinstance(error, ProcessLookupError) else None
    return None  # a process of that number may be another


def _highest(folder: Path) -> int:
    return max((int(name) for name in os.listdir(folder) if name.isdecimal()), default=0)


def _read(file: int) -> Owner:
    try:
        fields = json.loads(os.pread(file, _RECORD_BYTES, 0))
        return Owner(**{name: type(blank)(fields[name]) for name, blank in asdict(Owner()).items()})
    except (ValueError, TypeError, KeyError, OverflowError):
        return Owner()


def _write(file: int, owner: Owner) -> None:
    os.pwrite(file, json.dumps(asdict(owner)).encode().ljust(_RECORD_BYTES), 0)


def _machine(folder: Path) -> str:
    boot = mounts.text(Path("/proc/sys/kernel/random/boot_id")).strip()
    return f"{boot or socket.gethostname()[:64]} {folder.stat().st_dev}"


def _pid_space() -> str:
    try:
        return os.readlink(mounts.SELF / "ns/pid")
    except OSError:
        return ""
