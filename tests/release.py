"""The last release, built from its commit, for tests that hold today's code to it.

run("fetch", ..., env=release.env) runs that release's command in place of ours.
"""

import fcntl
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.processes import ROOT

COMMIT = "956cebe"


@dataclass(frozen=True)
class Release:
    root: Path

    @property
    def env(self):
        # A safe path leaves out the current folder, which may be today's checkout.
        return {"PYTHONPATH": str(self.root), "PYTHONSAFEPATH": "1"}

    def python(self, script, *arguments):
        """Run a script against the release's package and test helpers, and return its output."""
        command = [sys.executable, "-c", script, *map(str, arguments)]
        return subprocess.check_output(command, env=os.environ | self.env, text=True)


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    built = Release(shared / f"release-{COMMIT}")
    with open(shared / "release.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.root.exists():
            _build(tmp_path_factory.mktemp("release")).rename(built.root)
    return built


def _build(folder):
    if not shutil.which("git"):
        pytest.skip("the last release comes from git, which is not installed")
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"git does not have the last release, {COMMIT}; fetch the whole history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    build = [sys.executable, "setup.py", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    # The extension is optional, and an editable install would stand in for a missing one.
    check = "import sncpeer.gf._native as native; print(native.__file__)"
    assert Release(folder).python(check).startswith(str(folder))
    return folder
