"""Where the control socket is. Both its ends use this, so it imports nothing heavy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sncpeer.errors import UsageError
from sncpeer.text import printable

SOCKET_NAME = "control.sock"
_LONGEST_SOCKET_PATH = 100  # bytes; the systems' own limits are 104 and 108


@contextmanager
def socket_path(home: Path) -> Iterator[str]:
    """A name for the socket that is short enough to bind or connect to."""
    path = str(home / SOCKET_NAME)
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        yield path
        return
    if not os.path.isdir("/proc/self/fd"):
        raise UsageError(f"{printable(path)} is too long for a socket; set a shorter SNCPEER_HOME")
    folder = os.open(home, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)
