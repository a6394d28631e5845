import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from sncpeer.net.tls import credentials
from tests.processes import ROOT


@pytest.mark.parametrize(("library", "checks"), [("asan", "address,undefined"), ("tsan", "thread")])
def test_the_pump_is_clean(tmp_path, library, checks):
    if not (shutil.which("gcc") and shutil.which("setarch")):
        pytest.skip("gcc or setarch is not installed")
    runtime = subprocess.check_output(
        ["gcc", f"-print-file-name=lib{library}.so"], text=True
    ).strip()
    if not os.path.isabs(runtime):
        pytest.skip("gcc's sanitizer libraries are not installed")
    build = ["gcc", "-O1", "-g", "-shared", "-fPIC", "-std=gnu11", "-Wall", "-Wextra", "-Werror"]
    build += [f"-fsanitize={checks}", "-fno-sanitize-recover=all", "-DPy_LIMITED_API=0x030B0000"]
    build += ["-isystem", sysconfig.get_path("include"), "-o", tmp_path / "_pump.so"]
    sources = (ROOT / "sncpeer" / "net" / "pump").glob("*.c")
    subprocess.run([*build, *sources, "-lssl", "-lcrypto"], check=True)
    (pem := tmp_path / "pem").write_bytes(credentials(bytes(16)).pem)
    environment = [
        f"LD_PRELOAD={runtime}",
        "ASAN_OPTIONS=detect_leaks=0",  # the interpreter itself leaks at exit
        "TSAN_OPTIONS=halt_on_error=1",
        "PYTHONMALLOC=malloc",
        f"PYTHONPATH={tmp_path}",
    ]
    # The sanitizers need their part of the address space, which randomising it can take.
    fixed = ["setarch", platform.machine(), "--addr-no-randomize", "env", *environment]
    command = [*fixed, sys.executable, Path(__file__).with_name("exercise.py"), pem]
    assert int(subprocess.check_output(command)) == 15 * 8
