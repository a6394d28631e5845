"""Child processes that speak in lines and cannot outlive the benchmark.

The kernel kills each child when its parent dies, so even `kill -9` leaves nothing running. A line
is stamped as it arrives, so a time does not depend on how often the benchmark looks.
"""

import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

SCRIPTS = Path(__file__).resolve().parent.parent
# Without -P, a checkout in the working directory would hide the package that is to be timed.
PYTHON = [sys.executable, "-P"]
TICKS = os.sysconf("SC_CLK_TCK")


class BenchError(Exception):
    """A run could not be made or did not end well. The message is one line."""


class Line(NamedTuple):
    text: str
    at: float  # time.monotonic()


class Cpu(NamedTuple):
    """User and system seconds."""

    total: float
    main_thread: float

    def since(self, before: "Cpu") -> "Cpu":
        return Cpu(self.total - before.total, self.main_thread - before.main_thread)


def run_script(main: Callable[[], int | None]) -> None:
    """Exit with what `main` returns, or with one line that says why it failed."""
    try:
        sys.exit(main())
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"{Path(sys.argv[0]).stem}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def module(name: str, *arguments: object) -> list[str]:
    """The command that runs one of this package's modules."""
    return [*PYTHON, "-m", f"swarmbench.{name}", *map(str, arguments)]


def environment(own: Mapping[str, str]) -> dict[str, str]:
    """A child's variables. The user's own settings must not leak into a measurement."""
    unwanted = "SNCPEER_", "PYTHONDONTWRITEBYTECODE"  # an installed package has its bytecode
    merged = {k: v for k, v in os.environ.items() if not k.startswith(unwanted)} | dict(own)
    path = os.pathsep.join(filter(None, [str(SCRIPTS), merged.get("PYTHONPATH")]))
    return merged | {"PYTHONPATH": path}


class Child:
    def __init__(
        self, command: Sequence[str], log: Path, env: Mapping[str, str] | None = None
    ) -> None:
        self.log = log
        with log.open("wb") as stderr:
            self._process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=environment(env or {}),
                text=True,
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._cpu, self._memory = Cpu(0, 0), 0
        self._lines: queue.Queue[Line | None] = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stdout:
            for text in stdout:
                self._lines.put(Line(text.strip(), time.monotonic()))
        self._lines.put(None)

    def poll(self, timeout: float = 0) -> Line | None:
        """The next line, if one comes in time. A child that has ended is an error."""
        try:
            line = self._lines.get(timeout=timeout)
        except queue.Empty:
            return None
        if line is None:
            last = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise BenchError(f"{self.log.stem} ended early: {last or 'it said nothing'}")
        return line

    def expect(self, timeout: float = 120) -> Line:
        line = self.poll(timeout)
        if line is None:
            raise BenchError(f"{self.log.stem} did not answer within {timeout:.0f} s")
        return line

    def tell(self, text: str) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # the next poll reports the death, with its reason
            os.write(self._process.stdin.fileno(), f"{text}\n".encode())

    def cpu(self) -> Cpu:
        if self._process.returncode is None:
            process = Path(f"/proc/{self.pid}")
            self._cpu = Cpu(_cpu_seconds(process), _cpu_seconds(process / "task" / str(self.pid)))
        return self._cpu

    def peak_memory(self) -> int:
        """The most bytes that were ever resident, mapped files included."""
        if self._process.returncode is None:
            status = Path(f"/proc/{self.pid}/status").read_text()
            if peak := status.partition("VmHWM:")[2]:  # a process that has ended has none
                self._memory = int(peak.split()[0]) * 1024
        return self._memory

    def stop(self) -> None:
        """Ask the child to end, and insist after a while."""
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        self.kill()

    def kill(self) -> None:
        self.cpu()  # the last chance to read them
        self.peak_memory()
        self._process.kill()
        self._process.wait()
        assert self._process.stdin
        self._process.stdin.close()


def _cpu_seconds(task: Path) -> float:
    fields = (task / "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / TICKS


def machine_busy_seconds() -> float:
    """CPU seconds that the whole machine has spent so far, interrupts and stolen time included."""
    fields = Path("/proc/stat").read_text().split(maxsplit=9)[1:9]
    user, nice, system, _idle, _iowait, irq, softirq, steal = map(int, fields)
    return (user + nice + system + irq + softirq + steal) / TICKS
