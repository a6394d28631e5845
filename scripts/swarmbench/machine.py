"""What a figure was measured on."""

import os
import platform
import subprocess
from pathlib import Path


def describe(work: Path) -> str:
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
    find = ["findmnt", "--first-only", "-no", "FSTYPE", "--target", str(work)]
    file_system = subprocess.run(find, capture_output=True, text=True).stdout.strip()
    return (
        f"{os.cpu_count()} cores of {cpu.partition(':')[2].strip() or platform.machine()}, "
        f"Linux {platform.release()}, data on {file_system}"
    )
