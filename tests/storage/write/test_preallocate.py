import os

import pytest

from sncpeer.errors import DiskError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind, TreeBuilder
from sncpeer.storage.download import Download
from sncpeer.storage.write.destination import OutputOptions
from tests.storage.helpers import CODE, FOLDER, fetch, make, opened, quiet, read, seed


@pytest.fixture
def content():
    return FOLDER


@pytest.mark.parametrize("name", ["v1", "v2-{}-0123456789abcdef"])
def test_a_meddled_partial_is_mended_without_touching_what_it_links_to(
    source, place, tmp_path, name
):
    outside = make(tmp_path / "outside", {"file": b"mine", "linked": b"mine"})
    name = name.format(source.manifest.digest.hex())
    partial = make(place / "model.sncpart", {name: {"empty": b"grown", "extra": {"x": b""}}}) / name
    (partial / "sub").symlink_to(outside)
    (partial / "big").symlink_to(outside / "file")
    (partial / "-rf *").hardlink_to(outside / "linked")
    (partial / "empty").chmod(0o755)
    os.mkfifo(partial / "hollow")
    assert seed(fetch(source, place)).manifest.digest == source.manifest.digest
    assert read(outside) == {"file": b"mine", "linked": b"mine"}


def test_a_name_that_is_too_long_here_is_refused_by_name(place):
    builder = TreeBuilder()
    builder.add(0, b"model", Kind.FOLDER, 0)
    builder.add(0, b"\x1b" + b"n" * 2000, Kind.FILE, 0)
    manifest = Manifest.build(builder.build(), Layout.for_content(0, CODE), b"")
    with pytest.raises(DiskError, match=r"cannot hold the name .*model/\\x1bnnn"):
        Download.open(manifest, OutputOptions(place), quiet)
    assert read(place) == {}


@pytest.mark.parametrize("content", [{"A": b"1", "a": b"2"}, {"A": b"1"}])
def test_a_file_system_that_folds_case_merges_and_renames_nothing(source, place, monkeypatch):
    def folding(path, *args, real=os.open, **options):
        return real(path.lower() if path == b"A" else path, *args, **options)

    monkeypatch.setattr(os, "open", folding)
    with pytest.raises(DiskError, match=r"cannot hold the name .*model/[Aa],"):
        opened(source, place)
    assert read(place) == {}
