import os
import shutil
from pathlib import Path

import pytest

from sncpeer.errors import DiskError
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage.download import Download
from tests.storage.helpers import fetch, make, opened, quiet, read, store

SAMPLES = Path(__file__).parents[1] / "samples"


def test_frozen_sample(place):
    shutil.copytree(SAMPLES / "partial-v1", place / "sample.sncpart")
    manifest = Manifest.decode((SAMPLES / "manifest-v1.bin").read_bytes())
    download = Download.open(manifest, place, False, quiet)
    download.close()
    assert list(download.held) == [1, 0]


def test_a_second_fetch_is_refused_and_harms_nothing(source, content, place):
    with opened(source, place) as first:
        for force in (False, True):
            with pytest.raises(DiskError, match="another fetch is writing"):
                opened(source, place / "model", force)
        store(source, first)
        first.finish()
    assert read(place) == {"model": content}


@pytest.mark.parametrize(
    ("left", "reason"), [(b"a file", "is in the way"), ({"v2": b"?"}, "newer sncpeer")]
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
    "left", [{}, {"lock": b"\xff"}, {"v1": b""}, {"v1": b"junk" * 300_000}, {"v1": {"x": {}}}]
)
def test_any_leftovers_will_do(source, content, place, left):
    make(place / "model.sncpart", left)
    fetch(source, place)
    assert read(place) == {"model": content}
