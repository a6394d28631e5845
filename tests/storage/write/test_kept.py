"""Held versions, and the ones that a follower keeps."""

import pytest

from sncpeer.errors import IntegrityError
from sncpeer.storage.write import kept
from sncpeer.storage.write.destination import Keeping
from tests.storage.helpers import (
    flip,
    make,
    noise,
    opened,
    partial_content,
    read,
    seed,
    store,
    update,
)

WEIGHTS = noise(900_000, 1)


def sources(tmp_path, is_folder):
    contents = [noise(300_000, number) for number in range(4)]
    contents = [{"a": each, "weights": WEIGHTS} if is_folder else each for each in contents]
    return [seed(make(tmp_path / str(number), each)) for number, each in enumerate(contents)]


def step(old, new, out, count):
    _, lacking = update(new, out, keeping=Keeping(count, old.manifest.digest if old else b""))
    kept.prune(out, count, placed=new.manifest.digest)
    assert read(out) == read(new.path)
    return lacking


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_kept_version_comes_back_with_nothing_fetched(tmp_path, place, is_folder, system_calls):
    versions, out = sources(tmp_path, is_folder), place / "out"
    for old, new in zip([None, *versions], versions, strict=False):
        step(old, new, out, 2)
    assert [read(each.path) for each in kept.kept_versions(out)] == [
        read(versions[number].path) for number in (2, 1)
    ]
    assert step(versions[3], versions[1], out, 2) == []
    digests = [versions[number].manifest.digest for number in (3, 2)]
    assert [each.digest for each in kept.kept_versions(out)] == digests
    assert not is_folder or (out / "weights").stat().st_nlink == 3
    kept.prune(out, 0, needed=digests[1:])
    assert [each.digest for each in kept.kept_versions(out)] == digests[1:]
    kept.prune(out, 0)
    assert list(read(place)) == ["out"]


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_kept_version_is_not_trusted(tmp_path, place, is_folder):
    (first, second, *_), out = sources(tmp_path, is_folder), place / "out"
    step(None, first, out, 1), step(first, second, out, 1)
    flip(kept.kept_versions(out)[0].path / ("a" if is_folder else ""), 100)
    assert step(second, first, out, 1) == [0]


def test_a_held_version_that_is_changed_while_it_waits_is_not_put_in_place(source, place):
    with opened(source, place / "out") as download:
        store(source, download)
        download.hold()
        path = partial_content(place) / ("big" if source.manifest.is_folder else "")
        changed_at = path.stat().st_ctime_ns
        while path.stat().st_ctime_ns == changed_at:
            path.write_bytes(bytes(path.stat().st_size))
        with pytest.raises(IntegrityError, match="was changed"):
            download.finish()
    assert not (place / "out").exists()
