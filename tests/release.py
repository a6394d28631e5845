"""The releases, each built from its commit, for tests that hold today's code to them.

run("fetch", ..., env=release.env) runs a release's command in place of ours.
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

COMMITS = {"0.1": "956cebe", "0.2": "6739ba1"}


@dataclass(frozen=True)
class Release:
    version: str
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
def first_release(tmp_path_factory):
    return _provide("0.1", tmp_path_factory)


@pytest.fixture(scope="session", params=COMMITS)
def release(request, tmp_path_factory):
    return _provide(request.param, tmp_path_factory)


def _provide(version, tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    built = Release(version, shared / f"release-{version}")
    with open(shared / f"release-{version}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.root.exists():
            _build(version, tmp_path_factory.mktemp("release")).rename(built.root)
    return built


def _build(version, folder):
    if not shutil.which("git"):
        pytest.skip("a release comes from git, which is not installed")
    archive = subprocess.run(["git", "archive", COMMITS[version]], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"git does not have release {version}; fetch the whole history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    build = [sys.executable, "setup.py", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    # The extension is optional, and an editable install would stand in for a missing one.
    check = "import sncpeer.gf._native as native; print(native.__file__)"
    assert Release(version, folder).python(check).startswith(str(folder))
    return folder
