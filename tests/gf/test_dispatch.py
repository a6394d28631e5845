import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(program, kernel="", cwd=ROOT):
    environment = os.environ | {"SNCPEER_KERNEL": kernel}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=environment, cwd=cwd, text=True).strip()


def test_the_fastest_kernel_is_chosen_without_heavy_imports():
    native = pytest.importorskip("sncpeer.gf._native")
    program = "import sys; from sncpeer import gf; print(gf.kernel(), *sys.modules)"
    kernel, *modules = python(program).split()
    assert kernel == native.kernels()[0]
    assert not {"numpy", "galois"} & set(modules)


def test_a_kernel_can_be_forced(backend):
    assert (
        python("from sncpeer import gf; print(gf.kernel())", backend.kernel()) == backend.kernel()
    )


def test_an_unknown_kernel_fails_at_first_use():
    program = """
from sncpeer import errors, gf
for use in gf.kernel, lambda: gf.Basis(4), lambda: gf.multiply(b"", [], [], 1):
    try:
        use()
    except errors.UsageError as error:
        print(error)
"""
    lines = python(program, "mmx").splitlines()
    assert len(lines) == 3
    assert all("'mmx'" in line and "galois" in line for line in lines)


def test_without_a_compiler_the_package_builds_and_decodes_on_galois(tmp_path):
    pytest.importorskip("setuptools")
    junk = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "sncpeer", tmp_path / "sncpeer", ignore=junk)
    for name in "setup.py", "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, tmp_path)
    build = [sys.executable, "setup.py", "-q", "build", "--build-lib", "built"]
    subprocess.run(build, env=os.environ | {"CC": "false"}, cwd=tmp_path, check=True)
    program = """
import sys
# An editable install would lend its own extension to this copy.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
from sncpeer import gf
from sncpeer.coding.api import Code, Decoder, Encoder
code = Code("grid:rows=3,columns=4")
encoder, decoder = Encoder(code, b"no compiler needed", seed=1), Decoder(code, 18)
while not decoder.complete:
    decoder.add(encoder.packet())
print(gf.kernel(), decoder.data().decode())
"""
    assert python(program, cwd=tmp_path / "built") == "galois no compiler needed"
