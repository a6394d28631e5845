import os
import shutil
from pathlib import Path

import pytest

from sncpeer import limits
from sncpeer.coding.spec import parse_code
from sncpeer.errors import IntegrityError, UsageError
from sncpeer.storage.source import Source, scan
from tests.processes import wait_for
from tests.storage.helpers import (
    CODE,
    DATA,
    FOLDER,
    SIZE,
    Cancelled,
    flip,
    make,
    quiet,
    read_segment,
    seed,
)


@pytest.mark.parametrize("size", [0, 1, 511, 512, 513, 1 << 18, SIZE])
def test_segments_are_the_content_and_then_zeros(tmp_path, size):
    seen = []
    source = scan(make(tmp_path / "f", DATA[:size]), CODE, lambda *step: seen.append(step))
    layout = source.manifest.layout
    segments = [read_segment(source, index) for index in range(layout.segments)]
    assert all(segment.shape == (CODE.k, layout.packet_bytes) for segment in segments)
    assert b"".join(segments) == DATA[:size].ljust(layout.segments * layout.segment_bytes, b"\0")
    assert seen[-1] == (size, size)


def test_the_digest_ignores_times_place_and_order_of_creation(tmp_path):
    first = make(tmp_path / "model", FOLDER)
    second = make(tmp_path / "other", {"model": dict(reversed(FOLDER.items()))}) / "model"
    os.utime(second / "big", (0, 0))
    assert seed(first).manifest.digest == seed(second).manifest.digest


def test_the_frozen_manifest_is_what_a_scan_gives(tmp_path):
    files = {"d": {"data": bytes(range(200))}, "empty": b"", "run": b"#!/bin/sh\n"}
    (make(tmp_path / "sample", files) / "run").chmod(0o755)
    manifest = scan(tmp_path / "sample", parse_code("chunked:k=4,d=2"), quiet).manifest
    assert manifest.encoded == (Path(__file__).parents[1] / "samples/manifest-v1.bin").read_bytes()


def test_links_to_files_are_followed_and_the_rest_is_reported(tmp_path):
    folder = make(tmp_path / "model", {})
    (folder / "weights").symlink_to(make(tmp_path / "blob", b"abc"))
    (folder / "broken").symlink_to("nowhere")
    (folder / "cycle").symlink_to("cycle")
    (folder / "up").symlink_to("..")
    os.mkfifo(folder / "pipe")
    source = seed(folder)
    assert read_segment(source, 0).tobytes().rstrip(b"\0") == b"abc"
    assert [(path.name, reason) for path, reason in source.skipped] == [
        ("broken", "a broken link, which only --archive sends"),
        ("cycle", "a broken link, which only --archive sends"),
        ("pipe", "a pipe, socket or device"),
        ("up", "a link to a folder, which only --archive sends"),
    ]
    assert seed(folder / "weights").manifest.name == b"weights"


def test_dots_take_the_folders_name(tmp_path, monkeypatch):
    monkeypatch.chdir(make(tmp_path / "outer", {"inner": {}}) / "inner")
    assert [seed(Path(dots)).manifest.name for dots in (".", "..")] == [b"inner", b"outer"]


def test_what_cannot_be_seeded(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(limits, "MAX_ENTRIES", 3)
    make(tmp_path / "many", FOLDER)
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(1 << 39)
    reasons = {
        "a\nb": r"a\\nb does not exist",
        "pipe": "pipe",
        "many": "1 to 3",
        "huge": "segments",
    }
    for name, reason in reasons.items():
        with pytest.raises(UsageError, match=reason):
            seed(tmp_path / name)


@pytest.mark.parametrize(
    ("harm", "word"),
    [
        (lambda path: flip(path, 300_000), "changed"),
        (lambda path: os.truncate(path, SIZE + 1), "changed"),
        (lambda path: os.truncate(path, 5), "truncated"),
        (os.unlink, "removed"),
        (lambda path: shutil.move(path, path.with_name("moved")), "removed"),
        (lambda path: (os.unlink(path), os.mkfifo(path)), "truncated"),
    ],
)
def test_harm_to_the_source_is_noticed_and_named(source, harm, word):
    victim = source.path / "big" if source.manifest.is_folder else source.path
    harm(victim)
    with pytest.raises(IntegrityError, match=f"{victim.name} was {word}"):
        read_segment(source, 1)


def test_a_change_among_small_files_names_the_file(tmp_path):
    source = seed(make(tmp_path / "d", dict.fromkeys("abcde", b"1")))
    hashed_at = max(path.stat().st_ctime_ns for path in source.path.iterdir())
    flip(source.path / "b", 0)
    wait_for(lambda: os.utime(source.path / "b", (0, 0)) or changed_at(source, "b") > hashed_at)
    with pytest.raises(IntegrityError, match=f"^{source.path}/b was changed"):
        read_segment(source, 0)
    with pytest.raises(IntegrityError, match=r"one of 5 files from .*/a to .*/e was changed"):
        read_segment(Source(source.path, source.manifest), 0)


def changed_at(source, name):
    return (source.path / name).stat().st_ctime_ns


def test_a_check_looks_again_at_what_failed(source):
    victim = source.path / "big" if source.manifest.is_folder else source.path
    flip(victim, 300_000)
    for attempt in (lambda: read_segment(source, 1), source.check):
        with pytest.raises(IntegrityError, match="changed"):
            attempt()
    flip(victim, 300_000)
    source.check()


def test_progress_can_cancel(source):
    def cancel(done, total):
        raise Cancelled

    before = os.listdir("/dev/fd")
    with pytest.raises(Cancelled):
        scan(source.path, CODE, cancel)
    assert len(os.listdir("/dev/fd")) == len(before)
