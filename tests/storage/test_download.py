import itertools
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from sncpeer.errors import DiskError, IntegrityError
from sncpeer.storage import system
from tests.storage.helpers import (
    Cancelled,
    fetch,
    flip,
    make,
    opened,
    partial_content,
    read,
    read_segment,
    seed,
    store,
)

REPOSITORY = Path(__file__).parents[2]
PRELUDE = "from tests.storage.helpers import *; import sys; model, out = map(Path, sys.argv[1:])\n"


def run(script, model, out, *wrapper):
    command = [*wrapper, sys.executable, "-c", PRELUDE + script, model, out]
    return subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)


def big_file(source, root):
    return root / "big" if source.manifest.is_folder else root


def test_a_copy_is_exact_and_leaves_nothing_else(source, content, place, system_calls):
    big_file(source, source.path).chmod(0o755)
    source = seed(source.path)
    with opened(source, place) as download, ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda index: store(source, download, [index]), [2, 0, 1]))
        assert not download.path.exists()
        download.finish()
        assert read(place) == {"model": content}
        assert (read_segment(download, 2) == read_segment(source, 2)).all()
    assert seed(download.path).manifest.digest == source.manifest.digest


@pytest.mark.parametrize("content", [b"", {}, {"a": b"", "b": {}}])
def test_content_without_bytes(source, content, place):
    fetch(source, place)
    with opened(source, place) as again:
        assert again.finished
    assert read(place) == {"model": content}


def test_only_held_blocks_are_read(source, place):
    with opened(source, place) as download:
        download.write_blocks(5, read_segment(source, 1)[1:2])
        assert list(download.held) == [0] * 5 + [1] + [0] * 6
        assert (read_segment(download, 1)[1:2] == read_segment(source, 1)[1:2]).all()
        with pytest.raises(IntegrityError, match="incomplete"):
            download.finish()
    with pytest.raises(DiskError, match="closed"):
        read_segment(download, 1)


def test_nothing_stored_leaves_nothing(source, place):
    with opened(source, place / "new/folders/out"):
        assert read(place)
    assert read(place) == {}


def test_resume_keeps_what_verifies_and_skips_holes(source, content, place):
    with opened(source, place) as download:
        store(source, download, [0, 1])
    flip(big_file(source, partial_content(place)), 100_000)
    seen = []
    with opened(source, place, progress=lambda *step: seen.append(step)) as download:
        assert list(download.held) == [1, 0] + [1] * 6 + [0] * 4
        assert seen[-1][0] == seen[-1][1] < source.manifest.layout.size
        store(source, download, [0, 2])
        download.finish()
    assert read(place) == {"model": content}


def test_a_truncated_partial_costs_only_its_tail(source, place):
    with opened(source, place) as download:
        store(source, download, [0, 1])
    os.truncate(big_file(source, partial_content(place)), 200_000)
    with opened(source, place) as download:
        assert list(download.held) == [1] * 3 + [0] * 9


def test_cancelling_a_recheck_loses_nothing(source, place):
    def cancel(done, total):
        if done:
            raise Cancelled

    with opened(source, place) as download:
        store(source, download, [0])
    with pytest.raises(Cancelled):
        opened(source, place, progress=cancel)
    with opened(source, place) as download:
        assert sum(download.held) == 4


@pytest.mark.parametrize("harm", ["flip", "delete", "truncate"])
def test_a_partial_harmed_in_mid_fetch_is_never_named(source, place, harm):
    with opened(source, place) as download:
        store(source, download)
        victim = big_file(source, partial_content(place))
        if harm == "flip":
            flip(victim, 10)
            with pytest.raises(IntegrityError, match="changed"):
                read_segment(download, 0)
        elif harm == "delete":
            shutil.rmtree(place / "model.sncpart")
        else:
            os.truncate(victim, 1)
        with pytest.raises(IntegrityError):
            download.finish()
    assert not download.path.exists()


def test_the_sync_comes_before_the_rename(source, place, monkeypatch):
    calls, rename = [], system.rename_new
    monkeypatch.setattr(os, "fsync", lambda file: calls.append(os.fstat(file).st_ino))

    def naming(old, new):
        rename(old, new)
        calls.extend(["name"] * (new.parent == place))

    monkeypatch.setattr(system, "rename_new", naming)
    path = fetch(source, place)
    assert set(calls[:-2]) == {each.stat().st_ino for each in (path, *path.rglob("*"))}
    assert calls[-2:] == ["name", place.stat().st_ino]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_leaves_the_old_or_the_new_and_resumes(source, content, tmp_path):
    """A forked fetch dies at its first call of the system, the next at its second, and so on."""
    old = {"precious": b"old"} if source.manifest.is_folder else b"old"
    outcomes = set()
    for step in itertools.count(step=7 if source.manifest.is_folder else 1):
        place = make(tmp_path / f"place{step}", {"model": old})
        died = fetch_and_die(source, place, step)
        assert read(place / "model") in (old, content)
        outcomes.add((died, read(place / "model") == content))
        fetch(source, place, force=True)
        assert read(place / "model") == content
        assert os.listdir(place) == ["model"]
        shutil.rmtree(place)
        if not died:
            break
    assert outcomes == {(True, False), (True, True), (False, True)}


def fetch_and_die(source, place, step):
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    steps = itertools.count()
    changing = {os.open, os.mkdir, os.ftruncate, os.pwrite, os.fsync, os.unlink, os.rmdir}

    def watch(frame, event, function):
        if event == "c_return" and function in changing and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        sys.setprofile(watch)
        fetch(source, place, force=True)
        os._exit(0)
    finally:
        os._exit(1)


def test_many_files_under_a_low_limit_on_descriptors(tmp_path, place):
    files = {f"{i}": {f"{j}": b"%d" % (i * j) for j in range(10)} for i in range(100)}
    script = "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (24, 24)); fetch(seed(model), out)"
    assert run(script, make(tmp_path / "model", files), place).stderr == ""
    assert read(place) == {"model": files}


FILLING_DISK = """
import subprocess, pytest
from sncpeer.errors import DiskError
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1028k", "tmpfs", out], check=True)
source, ballast = seed(model), make(out / "ballast", bytes(512 << 10))
with pytest.raises(DiskError, match="needs 68.* KiB and 5.* KiB is free"):
    opened(source, out)
assert os.listdir(out) == ["ballast"]
ballast.unlink()
with opened(source, out) as download:
    make(ballast, bytes(700 << 10))
    with pytest.raises(DiskError, match="No space left.*run the same command again"):
        store(source, download)
ballast.unlink()
with opened(source, out) as download:
    assert sum(download.held) >= 4
assert read(fetch(source, out)) == read(model)
"""


def test_a_real_disk_that_is_too_small_and_one_that_fills(source, place):
    namespace = "unshare", "--map-root-user", "--mount"
    probe = [*namespace, "mount", "-t", "tmpfs", "tmpfs", place]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("mount namespaces are not permitted here")
    result = run(FILLING_DISK, source.path, place, *namespace)
    assert (result.returncode, result.stderr) == (0, "")
