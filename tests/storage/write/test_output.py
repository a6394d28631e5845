import os

import pytest

from sncpeer.errors import DiskError
from tests.storage.helpers import (
    DATA,
    FOLDER,
    fetch,
    flip,
    make,
    opened,
    read,
    read_segment,
    seed,
    store,
)

folders_only = pytest.mark.parametrize("content", [FOLDER], ids=["folder"])


def test_no_output_means_the_current_folder(source, content, place, monkeypatch):
    monkeypatch.chdir(place)
    assert fetch(source, None) == place / "model"
    assert read(place) == {"model": content}


@pytest.mark.parametrize("name", ["", "renamed", "n" * 255], ids=["place", "name", "long"])
def test_the_same_command_again_finds_its_copy(source, content, place, name):
    path = fetch(source, place / name)
    with opened(source, place / name) as again:
        assert (again.finished, again.path, all(again.held)) == (True, path, True)
        assert (read_segment(again, 1) == read_segment(source, 1)).all()
    assert read(place) == {name or "model": content}


@folders_only
def test_the_source_is_a_copy_of_itself_with_its_links(source):
    (source.path / "link").symlink_to("big")
    (source.path / "broken").symlink_to("nowhere")
    with opened(seed(source.path), source.path) as download:
        assert download.finished


def test_a_different_output_needs_force_and_stays_until_the_end(
    source, content, place, system_calls
):
    path = fetch(source, place)
    flip(path / "big" if path.is_dir() else path, len(DATA) - 1)
    old = read(place)
    with pytest.raises(DiskError, match=r"exists and is different.*--force"):
        opened(source, place)
    assert read(place) == old
    with opened(source, place, force=True) as download:
        store(source, download)
        assert read(path) == old["model"]
        download.finish()
    assert read(place) == {"model": content}


@folders_only
def test_a_folder_with_more_in_it_is_no_copy(source, place):
    make(fetch(source, place) / "sub/mine", b"")
    with pytest.raises(DiskError, match="different"):
        opened(source, place)


def test_force_never_replaces_the_folder_named_as_the_place(source, content, place):
    named = make(place / "model", {"precious": b"mine"})
    fetch(source, named, force=True)
    assert read(named) == {"precious": b"mine", "model": content}


def test_force_replaces_a_link_and_not_its_target(source, content, place, tmp_path, system_calls):
    target = make(tmp_path / "target", {"precious": b"mine"})
    (place / "model").symlink_to(target)
    fetch(source, place, force=True)
    assert (read(place), read(target)) == ({"model": content}, {"precious": b"mine"})


@pytest.mark.parametrize("content", [DATA], ids=["file"])
def test_force_does_not_put_a_file_over_a_folder_or_a_pipe(source, place):
    make(place / "model", {"precious": b"mine"})
    os.mkfifo(place / "pipe")
    for output, reason in ((place, "is a folder"), (place / "pipe", "is a pipe")):
        with pytest.raises(DiskError, match=reason):
            opened(source, output, force=True)


@pytest.mark.parametrize(
    ("newcomer", "force"), [(b"mine", False), ({}, False), ({"precious": b"mine"}, True)]
)
def test_what_appears_meanwhile_is_kept(source, place, newcomer, force, system_calls):
    with opened(source, place / "out", force) as download:
        store(source, download)
        make(place / "out", newcomer)
        with pytest.raises(DiskError, match="appeared"):
            download.finish()
    assert read(place / "out") == newcomer
    (place / "out").rename(place / "moved")
    with opened(source, place / "out") as download:
        assert all(download.held)


def test_a_file_in_the_path(source, place):
    with pytest.raises(DiskError, match="Not a directory"):
        opened(source, make(place / "file", b"") / "out")


def test_a_file_system_without_figures_does_not_block(source, content, place, monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda path: os.statvfs_result([0] * 10))
    assert read(fetch(source, place)) == content


def test_too_few_inodes(source, place, monkeypatch):
    figures = os.statvfs_result([4096, 4096, 9999, 9999, 9999, 10, 0, 0, 0, 255])
    monkeypatch.setattr(os, "statvfs", lambda path: figures)
    with pytest.raises(DiskError, match="not enough inodes"):
        opened(source, place)
