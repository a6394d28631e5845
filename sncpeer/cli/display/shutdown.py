"""The end of the process, which waits only briefly for a stream or a disk that does not answer."""

import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from sncpeer.cli.display import messages, streams

_NOTICE_SECONDS = 3.0
_LAST_SECONDS = 5.0  # after the notice, which still leaves time before Docker kills at 10
_READER_HAS_GONE = (errno.EPIPE, errno.ECONNRESET, errno.EIO, errno.EBADF)

stdout_is_required = True  # false for a command whose work is done even if nobody reads of it


def leave(code: int, disk_error: int) -> NoReturn:
    if streams.out and streams.out.has_results and stdout_is_required:
        try:
            streams.out.drain(None)
        except KeyboardInterrupt:
            os._exit(128 + signal.SIGINT)
        if (error := streams.out.error) and error.errno not in _READER_HAS_GONE:
            messages.error(f"cannot write to standard output: {error.strerror}; send it elsewhere")
            code = code or disk_error
    if streams.out:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: os._exit(code))
        _drain()
        # The interpreter waits for threads, and one may be in a read that never returns.
        _later(lambda: _give_up(code, streams.PATIENCE_SECONDS))
    sys.exit(code)


def watch_stop(code: Callable[[], int]) -> None:
    """After a signal: say so if stopping takes long, and in the end stop all the same."""

    def watch() -> None:
        time.sleep(_NOTICE_SECONDS)
        messages.warn("still stopping, most likely for a slow disk; signal again to stop at once")
        _give_up(code(), _LAST_SECONDS)

    _later(watch)


def _give_up(code: int, after: float) -> None:
    time.sleep(after)
    messages.warn(
        "a disk does not answer; stopping without it, which loses nothing that was synced"
    )
    _drain()
    os._exit(code)


def _drain() -> None:
    out, err = streams.out, streams.err
    if out and out is not err and not stdout_is_required:
        out.drain(streams.PATIENCE_SECONDS)
        if out.error or not out.drain(0):
            messages.warn("standard output is closed or blocked, so what was printed there is lost")
    if err:
        err.drain(streams.PATIENCE_SECONDS)


def _later(job: Callable[[], None]) -> None:
    threading.Thread(target=job, name="sncpeer-stop", daemon=True).start()
