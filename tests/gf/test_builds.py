"""The C code, built in ways that the installed extension is not."""

import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.gf import oracle, test_eliminate, test_multiply
from tests.sanitizers import run_sanitized

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "sncpeer" / "gf"
STRICT = ["-std=c11", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
DRIVER = [HERE / "driver.c", *(p for p in SOURCES.glob("*.c") if not p.name.startswith("binding"))]


def need(*tools):
    for tool in tools:
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")


def check_driver(*command):
    """Holds the kernel that `command`, a build of driver.c, runs to galois."""
    dense = [test_multiply.case(*shape) for shape in test_multiply.SHAPES]
    cases = expected = b""
    for matrix, rows, product in dense + test_multiply.sparse_cases():
        for accumulate in 0, 1:
            cases += b"m %d %d %d %d;" % (*matrix.shape, rows.shape[1], accumulate)
            cases += matrix.tobytes() + rows.tobytes() + b"\x5a" * product.size
            expected += (product ^ 0x5A * accumulate).tobytes()
    assert subprocess.check_output(command, input=cases) == expected

    rows, innovative = test_eliminate.case(90, 131, 70)
    output = subprocess.check_output(command, input=b"e 90 0 131 0;" + rows.tobytes())
    result = np.frombuffer(output, np.uint8).reshape(rows.shape)
    assert sorted(map(bytes, result[innovative])) == sorted(map(bytes, oracle.reduced(rows)))


def test_neon_agrees_with_galois_under_qemu(tmp_path):
    need("aarch64-linux-gnu-gcc", "qemu-aarch64")
    build = ["aarch64-linux-gnu-gcc", "-O3", "-static", *STRICT, "-o", tmp_path / "driver"]
    subprocess.run([*build, *DRIVER], check=True)
    check_driver("qemu-aarch64", tmp_path / "driver", "neon")


def test_avx512_and_gfni_agree_with_galois_on_emulated_instructions(tmp_path):
    need("gcc")
    if platform.machine() != "x86_64" or not Path("/usr/include/simde").is_dir():
        pytest.skip("this needs x86-64 and SIMDe's headers (libsimde-dev)")
    build = ["gcc", *STRICT, "-Wno-psabi", "-isystem", HERE / "emulated", "-o", tmp_path / "driver"]
    subprocess.run([*build, *DRIVER], check=True)
    for kernel in "avx512", "gfni-avx512", "gfni-avx2":
        check_driver(tmp_path / "driver", kernel)


def test_the_extension_is_clean_under_asan_and_ubsan(tmp_path):
    module, exercise = tmp_path / "_native.so", [HERE / "exercise.py"]
    assert b"portable" in run_sanitized("asan", module, SOURCES.glob("*.c"), exercise)
