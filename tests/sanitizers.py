"""Running Python on a C extension that was built with gcc's sanitizers."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

CHECKS = {"asan": "address,undefined", "tsan": "thread"}


def run_sanitized(sanitizer, module, inputs, arguments):
    """Build `module` from gcc's `inputs`. Returns what Python then prints, given `arguments`."""
    if not (shutil.which("gcc") and shutil.which("setarch")):
        pytest.skip("this needs gcc and setarch")
    where = ["gcc", f"-print-file-name=lib{sanitizer}.so"]
    if not os.path.isabs(runtime := subprocess.check_output(where, text=True).strip()):
        pytest.skip("gcc's sanitizer libraries are not installed")
    build = ["gcc", "-Og", "-shared", "-fPIC", "-std=gnu11", "-Wall", "-Wextra", "-Werror"]
    build += [f"-fsanitize={CHECKS[sanitizer]}", "-fno-sanitize-recover=all"]
    build += ["-DPy_LIMITED_API=0x030B0000", "-isystem", sysconfig.get_path("include")]
    subprocess.run([*build, "-o", module, *inputs], check=True)
    settings = [
        f"LD_PRELOAD={runtime}",
        "ASAN_OPTIONS=detect_leaks=0",  # the interpreter itself leaks at exit
        "TSAN_OPTIONS=halt_on_error=1",
        "PYTHONMALLOC=malloc",
        f"PYTHONPATH={module.parent}",
    ]
    # The sanitizers need their part of the address space, which randomising it can take.
    command = ["setarch", "-R", "env", *settings, sys.executable, *arguments]
    return subprocess.check_output(command, cwd=module.parent)
