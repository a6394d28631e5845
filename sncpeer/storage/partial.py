"""The folder beside the output in which a download grows: NAME.sncpart.

It holds a lock and the content, whose name is the format's version. There is no state file: what
is held is learnt by hashing. Only the lock's holder touches the folder, and only under the names
below, so nothing else that lies there is ever removed.
"""

import errno
import fcntl
import logging
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from sncpeer.errors import DiskError
from sncpeer.storage import skeleton, system
from sncpeer.text import printable

VERSION = 1
_SUFFIX = ".sncpart"
_LONGEST_PLAIN_NAME = 128  # with the suffix, still within what any file system takes
_LOCK_ATTEMPTS = 8

log = logging.getLogger("sncpeer.storage")


class Partial:
    def __init__(self, output: Path) -> None:
        name = output.name
        if len(os.fsencode(name)) > _LONGEST_PLAIN_NAME:
            name = blake3(os.fsencode(name)).hexdigest(16)
        self.output = output
        self.folder = output.with_name(name + _SUFFIX)
        self.content = self.folder / f"v{VERSION}"
        self.replaced = self.folder / "replaced"  # the old output, for the moment of a swap
        self._lock_path = self.folder / "lock"
        self._lock: int | None = None

    def acquire(self) -> None:
        """Make the folder if need be and lock it. The kernel unlocks it if the process dies."""
        with system.explained("create", self.folder):
            for _ in range(_LOCK_ATTEMPTS):
                # The last holder removes the folder as it leaves, perhaps at this very moment.
                with suppress(FileNotFoundError):
                    if self._try_lock():
                        return
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))

    def discard(self, path: Path) -> None:
        """Remove `content` or `replaced`. Failing to tidy up does not fail a fetch."""
        try:
            skeleton.remove(bytes(path))
        except OSError as error:
            facts = {"path": printable(path), "reason": error.strerror}
            log.warning("could not remove leftovers; delete them by hand", extra=facts)

    def release(self) -> None:
        """Unlock, and remove the folder if it is empty."""
        if self._lock is None:
            return
        with suppress(OSError):
            self._lock_path.unlink()
        os.close(self._lock)
        self._lock = None
        with suppress(OSError):
            self.folder.rmdir()

    def _try_lock(self) -> bool:
        try:
            self.folder.mkdir(0o700)
        except FileExistsError:
            self._check_found()
        lock = os.open(self._lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            self._flock(lock)
            # A lock on a file that has since been removed excludes nobody.
            if os.path.samestat(os.fstat(lock), self._lock_path.lstat()):
                self._lock = lock
        finally:
            if self._lock is None:
                os.close(lock)
        return self._lock is not None

    def _flock(self, lock: int) -> None:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DiskError(
                f"another fetch is writing {printable(self.output)}; "
                "wait for it, or choose another output with -o"
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
                raise
            facts = {"path": printable(self.output)}
            log.warning("this file system has no locks; run one fetch to it at a time", extra=facts)

    def _check_found(self) -> None:
        status = self.folder.lstat()
        # In a shared folder such as /tmp, a stranger could have made it to swap the data later.
        shared = self.folder.parent.stat().st_mode & stat.S_ISVTX
        if not stat.S_ISDIR(status.st_mode) or (shared and status.st_uid != os.geteuid()):
            raise DiskError(
                f"{printable(self.folder)} is in the way; move it, or choose another output with -o"
            )
        for name in os.listdir(self.folder):
            if re.fullmatch(r"v[0-9]+", name) and int(name[1:]) > VERSION:
                raise DiskError(
                    f"{printable(self.folder)} was left by a newer sncpeer; upgrade, or delete it"
                )
