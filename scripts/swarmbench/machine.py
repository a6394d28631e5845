"""What a figure was measured on."""

import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path


def describe(work: Path) -> str:
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
    file_system = _output("findmnt", "-no", "FSTYPE", "--target", str(work))
    return (
        f"{os.cpu_count()} cores of {cpu.partition(':')[2].strip() or platform.machine()}, "
        f"Linux {platform.release()}, data on {file_system}"
    )


def version(system: str) -> str:
    if system == "sncpeer":
        return _output(sys.executable, "-m", "sncpeer", "--version")
    return f"libtorrent {importlib.metadata.version('libtorrent')}"


def _output(*command: str) -> str:
    return " ".join(subprocess.run(command, capture_output=True, text=True).stdout.split())
