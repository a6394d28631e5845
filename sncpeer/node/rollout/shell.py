"""Running a user's command, and stopping it with all that it has started. These functions block."""

import os
import signal
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sncpeer import mounts
from sncpeer.node.tasks import OnBytes

_LOOK_SECONDS = 0.1
_GRACE_SECONDS = 4.0  # between SIGTERM and SIGKILL; a caller that is cancelled waits for 5


class _Process(NamedTuple):
    pid: int
    began: str  # which tells it from a later one of the same number


def execute(command: str, variables: Mapping[str, str], seconds: float, tick: OnBytes) -> str:
    """Returns what went wrong."""
    try:
        # Our own stdout is for the result alone.
        shell = subprocess.Popen(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=2,
            env={**os.environ, **variables},
            start_new_session=True,
        )
    except OSError as error:
        return f"could not start: {error.strerror}"
    try:
        # Looks are counted, not seconds, so that time spent frozen is not held against it.
        for _ in range(round(seconds / _LOOK_SECONDS) + 1):
            tick(0, 0)
            with suppress(subprocess.TimeoutExpired):
                code = shell.wait(_LOOK_SECONDS)
                how = f"exit code {code}" if code > 0 else f"signal {-code}"
                return f"failed with {how}" if code else ""
        return f"hung, and was stopped after {seconds:g} s"
    finally:
        if shell.returncode is None:
            _stop(shell)


def _stop(shell: subprocess.Popen[bytes]) -> None:
    """The shell is reaped last, so until then its number can be no other group's or session's."""
    family, deadline = _family(shell.pid, set()), time.monotonic() + _GRACE_SECONDS
    can_see = os.path.exists("/proc/self/stat")
    _signal(shell.pid, family, signal.SIGTERM)
    while (family or not can_see) and time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        family = _family(shell.pid, family)
    _signal(shell.pid, family, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):
        shell.wait(_LOOK_SECONDS)


def _signal(group: int, family: set[_Process], number: int) -> None:
    with suppress(OSError):
        os.killpg(group, number)
    for process in family:
        with suppress(OSError):
            if os.getpgid(process.pid) != group:
                os.kill(process.pid, number)


def _family(session: int, known: set[_Process]) -> set[_Process]:
    """Those of the session and of `known` that still run, and all their descendants."""
    parents, family = {}, set()
    for path in Path("/proc").glob("[0-9]*"):
        fields = mounts.text(path / "stat").rpartition(") ")[2].split()
        if len(fields) > 19 and fields[0] != "Z":
            process = _Process(int(path.name), fields[19])
            parents[process] = int(fields[1])
            if process in known or int(fields[3]) == session:
                family.add(process)
    new = set(family)
    while pids := {process.pid for process in new}:
        new = {process for process, parent in parents.items() if parent in pids} - family
        family |= new
    return family
