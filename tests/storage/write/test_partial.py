import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sncpeer.errors import DiskError
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage.download import Download
from sncpeer.storage.write import claim
from sncpeer.storage.write.destination import OutputOptions
from tests.storage.helpers import fetch, make, opened, quiet, read, store

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.mark.parametrize("sample", ["partial-v1", "partial-v2"])
def test_frozen_sample(place, sample):
    partial = shutil.copytree(SAMPLES / sample, place / "sample.sncpart")
    for path in partial.glob("v2/*"):
        assert claim.read_claim(path.parent).owner.done == 128
        os.utime(path, (0, 0))
    manifest = Manifest.decode((SAMPLES / "manifest-v1.bin").read_bytes())
    download = Download.open(manifest, OutputOptions(place), quiet)
    download.close()
    assert list(download.held) == [1, 0]


def test_the_first_releases_partial_is_resumed_and_its_running_fetch_respected(
    first_release, source, content, place
):
    script = """if True:
        import sys; from tests.storage.helpers import *
        source = seed(Path(sys.argv[1]))
        with opened(source, Path(sys.argv[2])) as download:
            store(source, download, [0, 2])
            print(flush=True), sys.stdin.read()
    """
    command, env = (
        [sys.executable, "-c", script, source.path, place],
        os.environ | first_release.env,
    )
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as old:
        old.stdout.readline()
        with pytest.raises(DiskError, match="another fetch is writing"):
            opened(source, place)
    assert (place / "model.sncpart/v1").exists()
    with opened(source, place) as download:
        assert list(download.held) == [1] * 4 + [0] * 4 + [1] * 4
        store(source, download, [1])
        download.finish()
    assert read(place) == {"model": content}


def test_a_second_fetch_is_refused_and_harms_nothing(source, content, place):
    with opened(source, place) as first:
        for force in (False, True):
            with pytest.raises(DiskError, match="another fetch is writing"):
                opened(source, place / "model", force)
        store(source, first)
        first.finish()
    assert read(place) == {"model": content}


@pytest.mark.parametrize(
    ("left", "reason"),
    [
        (b"a file", "is in the way"),
        ({"v2": b"?"}, "is in the way"),
        ({"v3-x": b"?"}, "newer sncpeer"),
    ],
)
def test_what_is_not_ours_stays(source, place, left, reason):
    make(place / "model.sncpart", left)
    with pytest.raises(DiskError, match=reason):
        opened(source, place)
    assert read(place) == {"model.sncpart": left}


def test_another_users_partial_in_a_shared_folder(source, place, monkeypatch):
    place.chmod(0o1777)
    owner = make(place / "model.sncpart", {}).stat().st_uid
    monkeypatch.setattr(os, "geteuid", lambda: owner + 1)
    with pytest.raises(DiskError, match="in the way"):
        opened(source, place)


@pytest.mark.parametrize(
    "left",
    [
        {},
        {"lock": b"\xff"},
        {"v1": b""},
        {"v1": b"junk" * 300_000},
        {"v1": {"x": {}}},
        {"v2": {"draft-0": b""}, "replaced": {"x": b""}},
    ],
)
def test_any_leftovers_will_do(source, content, place, left):
    make(place / "model.sncpart", left)
    fetch(source, place)
    assert read(place) == {"model": content}
