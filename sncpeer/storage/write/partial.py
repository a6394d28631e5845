"""The folder beside the output in which a download grows: NAME.sncpart.

Locks and claims can fail, so right bytes rest on two rules that need neither:

- Content is named by its manifest and its run, and only that run may put it in place.
  Taking it over is a rename, after which its old owner has nothing to publish.
- Content is written to again only by a fetch of the same manifest, and only if its old owner is
  known to have stopped. All else is a spare: it is copied from, and never published.

There is no state file: what is held is learnt by hashing. Nothing is ever removed but under the
names below. docs/internals/formats.md gives them.
"""

import errno
import logging
import os
import re
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from sncpeer import mounts
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage import system
from sncpeer.storage.write import claim, preallocate
from sncpeer.storage.write.concurrent_fetch import InTheWay, OutputTaken, refusal
from sncpeer.text import printable

VERSION = 2
_LONGEST_PLAIN_NAME = 128  # with the suffix, still within what any file system takes
_ATTEMPTS = 8
_CONTENT = re.compile(r"v1|v2-([0-9a-f]{64}|spare)-[0-9a-f]{16}")
_REPLACED = re.compile(r"replaced(-[0-9a-f]{16})?")
_CANNOT_RENAME = {errno.EMFILE, errno.ENOTSUP, errno.ENOSYS, errno.EPERM, errno.EXDEV}

log = logging.getLogger("sncpeer.storage")


class Partial:
    def __init__(self, manifest: Manifest, output: Path) -> None:
        self._run = secrets.token_hex(8)
        self.output = output
        self.folder = beside(output, ".sncpart")
        self.content = self.folder / f"v{VERSION}-{manifest.digest.hex()}-{self._run}"
        self.replaced = self.folder / f"replaced-{self._run}"  # the old output, during a swap
        self.spares: list[Path] = []
        self.claim: claim.Claim | None = None
        self._manifest = manifest
        self._claims = self.folder / f"v{VERSION}"

    def acquire(self) -> None:
        """Claim the folder and whatever earlier runs left in it, or raise `OutputTaken`."""
        mount = mounts.mount_above(self.output.parent)
        if mount and mount.source == "mountpoint-s3":
            raise InTheWay(
                f"{printable(self.output)} is on Mountpoint for S3, which can neither write a file "
                f"out of order nor rename a folder; {system.USE_A_DISK}"
            )
        with system.explained("create", self.folder):
            for _ in range(_ATTEMPTS):
                # Others make and remove these very names, perhaps at this moment.
                try:
                    self._make_folder()
                    last = claim.read_claim(self._claims)
                    if not _is_gone(last):
                        raise self.taken()
                    digest = self._manifest.digest.hex()
                    self.claim = claim.Claim.take(self._claims, self._run, digest, last)
                except OSError as error:
                    failure = error
                    if not (system.is_gone(error) or error.errno == errno.EEXIST):
                        break
                else:
                    self._take_over(stopped=last is None or last.exists is False)
                    return
            self.prune()
            raise self.taken() if failure.errno == errno.EEXIST else failure

    def is_taken_over(self) -> bool:
        """Whether another fetch took our claim. If nothing at all is left, the user did."""
        is_lost = self.claim is not None and not self.claim.check()
        return is_lost and (os.path.lexists(self.folder) or os.path.lexists(self.output))

    def taken(self) -> OutputTaken:
        taken_over = self.claim is not None and self.claim.lost
        return OutputTaken(self._manifest, self.output, self._claims, taken_over)

    def check_rename(self) -> None:
        """Try now what must work at the end. A bucket mount may limit the files in a folder."""
        other = self.content.with_name(self.content.name[:-16] + secrets.token_hex(8))
        try:
            os.rename(self.content, other)
        except OSError as error:
            if error.errno not in _CANNOT_RENAME:
                raise system.disk_error("rename", self.content, error) from error
            raise InTheWay(
                f"the file system of {printable(self.output)} cannot rename this content, so it "
                f"cannot be put in place; {system.USE_A_DISK}, or on gcsfuse raise "
                "--rename-dir-limit"
            ) from error
        with system.explained("rename", other):
            os.rename(other, self.content)

    def clear(self) -> None:
        """Remove all that is ours, now that the output is there."""
        for path in (self.content, *self.spares, *self._named(_REPLACED)):
            discard(path)

    def make_room(self) -> bool:
        """Remove what other content has left here, unless a fetch is at work. Whether any was."""
        with suppress(OSError):
            if not _is_gone(claim.read_claim(self._claims)):
                return False
        same = self.content.name.removesuffix(self._run)
        stale = [path for path in self._named(_CONTENT) if not path.name.startswith(same)]
        stale += self._named(_REPLACED) if os.path.lexists(self.output) else []
        for path in stale:
            discard(path)
        return bool(stale)

    def _named(self, pattern: re.Pattern[str]) -> list[Path]:
        with suppress(OSError):
            return [
                self.folder / name for name in filter(pattern.fullmatch, os.listdir(self.folder))
            ]
        return []

    def release(self) -> None:
        """Give up the claim, and remove the folder if it is empty."""
        if self.claim:
            self.claim.release()
            self.claim = None
            self.prune()

    def prune(self) -> None:
        for folder in (self._claims, self.folder):
            with suppress(OSError):
                folder.rmdir()

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(0o700, parents=True)
        except FileExistsError:
            self._check_found()
        with suppress(FileExistsError):
            self._claims.mkdir()
        if not stat.S_ISDIR(self._claims.lstat().st_mode):
            raise _in_the_way(self._claims)

    def _take_over(self, stopped: bool) -> None:
        same = self.content.name.removesuffix(self._run)
        for name in sorted(filter(_CONTENT.fullmatch, os.listdir(self.folder))):
            in_place = stopped and name.startswith(same) and not os.path.lexists(self.content)
            spare = self.folder / f"v{VERSION}-spare-{secrets.token_hex(8)}"
            with suppress(FileNotFoundError):
                os.rename(self.folder / name, self.content if in_place else spare)
                if not in_place:
                    self.spares.append(spare)
        with suppress(OSError):
            (self.folder / "lock").unlink()

    def _check_found(self) -> None:
        check_own_folder(self.folder)
        shown = printable(self.folder)
        for name in os.listdir(self.folder):
            if (version := re.match(r"v([0-9]+)(-|$)", name)) and int(version[1]) > VERSION:
                raise InTheWay(f"{shown} was left by a newer sncpeer; upgrade, or delete it")
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with suppress(OSError), system.closing(os.open(self.folder / "lock", flags)) as lock:
            if claim.is_locked(lock):  # by a fetch that writes version 1
                raise InTheWay(refusal(self.output))


def beside(output: Path, suffix: str) -> Path:
    name = os.fsencode(output.name)
    stem = blake3(name).hexdigest(16) if len(name) > _LONGEST_PLAIN_NAME else output.name
    return output.with_name(stem + suffix)


def check_own_folder(folder: Path) -> None:
    """In a shared folder such as /tmp, a stranger could have made it to swap the data later."""
    status, is_shared = folder.lstat(), folder.parent.stat().st_mode & stat.S_ISVTX
    if not stat.S_ISDIR(status.st_mode) or (is_shared and status.st_uid != os.geteuid()):
        raise _in_the_way(folder)


def discard(path: Path) -> None:
    """Remove something of ours. Failing to tidy up does not fail a fetch."""
    try:
        preallocate.remove(bytes(path))
    except OSError as error:
        facts = {"path": printable(path), "reason": error.strerror}
        log.warning("could not remove leftovers; delete them by hand", extra=facts)


def _is_gone(last: claim.ClaimSnapshot | None) -> bool:
    return last is None or last.exists is False or (last.exists is None and last.is_stale)


def _in_the_way(path: Path) -> InTheWay:
    return InTheWay(f"{printable(path)} is in the way; move it, or choose another output")
