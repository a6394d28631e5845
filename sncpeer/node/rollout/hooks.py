"""Running the command of `--exec` once each version is in place, while the peer serves on."""

import asyncio
import logging
import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from sncpeer.errors import HookError
from sncpeer.node.tasks import OnBytes, blocking, in_thread
from sncpeer.node.transfer.progress import Result
from sncpeer.storage.state.receipts import Receipts
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
_MOST_WAITING = 16  # versions, behind a hook that is still running
_LOOK_SECONDS = 0.1
_LAST_SECONDS = 2.0  # between SIGTERM and SIGKILL


class Hooks:
    def __init__(
        self, command: str, seconds: float, receipts: Receipts, tell: Callable[[str], None]
    ) -> None:
        """A hook is stopped after `seconds`. `tell` hears how the latest one stands."""
        self._command, self._seconds = command, seconds
        self._receipts, self._tell = receipts, tell
        self._waiting: asyncio.Queue[tuple[Result, bytes]] = asyncio.Queue()
        self._failure = ""  # of the latest

    def add(self, result: Result, digest: bytes) -> None:
        if self._waiting.qsize() >= _MOST_WAITING:
            self._waiting.get_nowait()
            self._waiting.task_done()
        self._waiting.put_nowait((result, digest))
        self._tell("running")

    async def finish(self) -> None:
        await self._waiting.join()
        if self._failure:
            raise HookError(
                f"the result is in place, but its hook {self._failure}; "
                "mend that, and run the same command again"
            )

    async def run(self) -> None:
        while True:
            result, digest = await self._waiting.get()
            try:
                self._tell("running")
                job = partial(self._execute, result, digest)
                self._failure = await blocking(job, lambda *_: None, None)
                if self._failure:
                    log.warning(f"the hook {self._failure}", extra={"path": printable(result.path)})
                else:
                    await in_thread(partial(self._receipts.hook_succeeded, result.path, digest))
                self._tell(self._failure)
            except asyncio.CancelledError:
                self._tell("was stopped")
                log.warning("the hook was stopped, and will run again with the same command")
                raise
            finally:
                self._waiting.task_done()

    def _execute(self, result: Result, digest: bytes, tick: OnBytes) -> str:
        """Returns what went wrong."""
        facts = {
            "SNCPEER_PATH": str(result.path),
            "SNCPEER_BYTES": str(result.bytes),
            "SNCPEER_DIGEST": digest.hex(),
            "SNCPEER_VERSION": str(result.version),
        }
        try:
            # Our own stdout is for the result alone. A session of its own can be stopped whole.
            process = subprocess.Popen(
                self._command,
                shell=True,
                stdin=subprocess.DEVNULL,
                stdout=2,
                env=os.environ | facts,
                start_new_session=True,
            )
        except OSError as error:
            return f"could not start: {error.strerror}"
        try:
            # Looks are counted, not seconds, so that time spent frozen is not held against it.
            for _ in range(round(self._seconds / _LOOK_SECONDS) + 1):
                tick(0, 0)
                with suppress(subprocess.TimeoutExpired):
                    code = process.wait(_LOOK_SECONDS)
                    how = f"exit code {code}" if code > 0 else f"signal {-code}"
                    return f"failed with {how}" if code else ""
            return f"hung, and was stopped after {self._seconds:g} s"
        finally:
            if process.returncode is None:
                _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    """The shell is reaped last, so until then its number can be no other group's."""
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGTERM)
        deadline = time.monotonic() + _LAST_SECONDS
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        while time.monotonic() < deadline:
            if hasattr(os, "waitid") and os.waitid(os.P_PID, process.pid, flags):
                break
            time.sleep(_LOOK_SECONDS)
        os.killpg(process.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):
        process.wait(_LAST_SECONDS)
