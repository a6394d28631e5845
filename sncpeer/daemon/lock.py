"""One daemon for each state folder."""

import fcntl
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sncpeer.daemon.socket_path import socket_path
from sncpeer.errors import UsageError
from sncpeer.storage import system
from sncpeer.text import printable

log = logging.getLogger("sncpeer.daemon")


@contextmanager
def only_daemon(home: Path) -> Iterator[None]:
    with system.explained("create", home / "daemon.lock"):
        descriptor = os.open(home / "daemon.lock", os.O_RDWR | os.O_CREAT, 0o600)
    with system.closing(descriptor):
        # Some file systems have no locks, and some grant one to everybody.
        if _answers(home) or _is_held(descriptor, home):
            raise UsageError(
                f"a daemon is running for {printable(home)} already; "
                "use it, or set another SNCPEER_HOME"
            )
        yield


def _is_held(descriptor: int, home: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        text = "this file system has no locks; share this state folder with no other machine"
        log.warning(text, extra={"path": printable(home)})
    return False


def _answers(home: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as sock, socket_path(home) as path:
        sock.setblocking(False)
        try:
            sock.connect(path)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # its queue is full
    return True
