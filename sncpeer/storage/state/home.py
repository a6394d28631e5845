"""The user's own files: the state folder, the key, and small text files."""

import os
import re
import secrets
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from sncpeer import limits
from sncpeer.errors import DiskError, UsageError
from sncpeer.storage import system
from sncpeer.text import decode_text, format_bytes, printable

_KEY_FILE = "key"


def home() -> Path:
    """The folder for all state. It is made, for its owner alone, if it is missing."""
    try:
        chosen = os.environ.get("SNCPEER_HOME") or platformdirs.user_state_dir("sncpeer")
        path = Path(chosen).expanduser().absolute()
    except (RuntimeError, KeyError):
        raise DiskError(
            "this user has no home folder; set SNCPEER_HOME to a folder that you can write to"
        ) from None
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise DiskError(
            f"cannot create {printable(path)}: {error.strerror}; "
            "set SNCPEER_HOME to a folder that you can write to"
        ) from error
    return path


def given_key() -> bytes:
    return os.fsencode(os.environ.get("SNCPEER_SECRET", "").strip())


def has_user_key() -> bool:
    with suppress(DiskError):
        return bool(given_key()) or os.path.lexists(home() / _KEY_FILE)
    return False


def user_key() -> bytes:
    """The key behind this user's swarm secrets. The key file's text works as SNCPEER_SECRET."""
    if given := given_key():
        return given
    path = home() / _KEY_FILE
    if not os.path.lexists(path):
        # Of several first runs at once, one names its key and the others read that one.
        with system.explained("create", path), suppress(FileExistsError):
            _write_whole(path, secrets.token_hex(32) + "\n", system.rename_new)
    with system.explained("read", path), path.open("rb") as file:
        data = file.read(limits.MAX_TEXT_FILE_BYTES)
    with suppress(UsageError):
        key = decode_text(data, "the key").strip()
        if re.fullmatch(r"[0-9a-f]{64}", key):
            return key.encode()
    raise DiskError(
        f"the key in {printable(path)} is damaged; restore it, or delete it and get new swarm ids"
    )


def read_text(path: Path, what: str) -> str:
    """A small text file or a pipe. `what` names it in errors, like "the id file"."""
    named = f"{what} {printable(path)}"
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MAX_TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {named}: {error.strerror}; check the path") from error
    if len(data) > limits.MAX_TEXT_FILE_BYTES:
        limit = format_bytes(limits.MAX_TEXT_FILE_BYTES)
        raise UsageError(f"{named} is larger than {limit}; check the path")
    return decode_text(data, named)


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, readable by its owner alone. Links are written through."""
    with system.explained("write", path):
        if path.exists() and not path.is_file():
            path.write_text(text, "utf-8")  # a pipe or a device must stay what it is
        else:
            _write_whole(Path(os.path.realpath(path)), text, os.replace)


def _write_whole(path: Path, text: str, rename: Callable[[Path, Path], None]) -> None:
    descriptor, draft = tempfile.mkstemp(prefix=".sncpeer-", dir=path.parent)  # mode 0600
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            system.sync_file(descriptor, path)
        rename(Path(draft), path)
    finally:
        Path(draft).unlink(missing_ok=True)
    system.sync_folder(path.parent)
