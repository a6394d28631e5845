"""What travels, between real processes: compression, moved data, and `--base`."""

import random
import shutil

import pytest

from tests import contents
from tests.processes import digest, free_port, tree

SIZE = 12 << 20
PACKET = 64 << 10  # at most
WEIGHTS, NOISE = contents.weights(SIZE), random.Random(0).randbytes(SIZE)
DEFAULT_CODE = {"code": None}


def folder(path, **files):
    path.mkdir()
    for name, data in files.items():
        (path / name).write_bytes(data)
    return path


def update(run, tmp_path, old, new, *seed_flags):
    _, swarm_id = run.seed(new, *seed_flags, **DEFAULT_CODE)
    shutil.copytree(old, tmp_path / "copy")
    fetch = run.deliver(swarm_id, tmp_path / "copy", "--force").wait()
    assert tree(tmp_path / "copy") == tree(new)
    return fetch


@pytest.mark.parametrize(
    ("seeder", "fetcher", "most"),
    [
        ("--upload-limit 100Mbit", "", 0.71),
        ("--compress always", "", 0.71),
        ("", "--compress always", 0.71),
        ("--compress never", "--compress always", 1.01),
        ("--compress always", "--compress never", 1.01),
    ],
)
def test_either_end_can_ask_for_compression_or_refuse_it(run, tmp_path, seeder, fetcher, most):
    (source := tmp_path / "weights").write_bytes(WEIGHTS)
    _, swarm_id = run.seed(source, *seeder.split(), **DEFAULT_CODE)
    fetch = run.fetch(swarm_id, tmp_path / "copy", *fetcher.split()).wait()
    result = fetch.result()
    assert digest(tmp_path / "copy") == digest(source)
    assert most - 0.06 < result["received_bytes"] / SIZE < most and result["overhead"] < 0.01
    assert result["saved_bytes"] == pytest.approx(SIZE - result["received_bytes"], abs=SIZE / 100)
    assert ("saved 3" in fetch.err) == (most < 1)


def test_a_pipe_gets_compressed_content_too(run, tmp_path):
    (source := tmp_path / "text").write_bytes(contents.text(SIZE))
    _, swarm_id = run.seed(source, "--compress", "always")
    fetch = run.look("fetch", swarm_id, "-o", "-").wait()
    assert fetch.out == source.read_text() and "saved" in fetch.err


@pytest.mark.parametrize(
    ("files", "packets"),
    [
        ({"a": b"12345678" + NOISE}, 1),
        ({"a": NOISE[: SIZE // 3] + NOISE[SIZE // 3 + 77 :]}, 1),
        ({"z": NOISE[SIZE // 2 + 1 :], "y": b"new", "b": NOISE[5 : SIZE // 2]}, 2),
        ({"a": NOISE[SIZE // 2 + 3 :] + NOISE[: SIZE // 2]}, 3),
        ({"a": NOISE + b"x" + NOISE[999 : SIZE // 2]}, 3),
        ({"a": b"x" + NOISE + b"yz" + NOISE}, 4),
    ],
    ids=["inserted", "deleted", "split and renamed", "swapped", "repeated", "shifted twice"],
)
def test_old_data_is_found_wherever_it_now_lies(run, tmp_path, files, packets):
    old, new = folder(tmp_path / "old", a=NOISE), folder(tmp_path / "new", **files)
    fetch = update(run, tmp_path, old, new)
    result = fetch.result()
    assert result["received_bytes"] <= packets * (PACKET + 100)
    assert result["bytes"] - packets * PACKET <= result["reused_bytes"] <= result["bytes"]
    assert all(word in fetch.err for word in ("reused", "received", "saved 9"))


def test_it_is_found_in_several_places_that_reuse_names(run, tmp_path):
    (source := tmp_path / "whole").write_bytes(NOISE)
    (first := tmp_path / "first").write_bytes(b"abc" + NOISE[: SIZE // 2])
    second = folder(tmp_path / "second", other=b"?" * 999, part=NOISE[SIZE // 2 :] + b"more")
    _, swarm_id = run.seed(source)
    fetch = run.fetch(swarm_id, tmp_path / "copy", "--reuse", first, "--reuse", second).wait()
    assert digest(tmp_path / "copy") == digest(source)
    assert fetch.result()["received_bytes"] < 3 * PACKET


MOVED = contents.moved(WEIGHTS)
INSERTED = MOVED[: SIZE // 3] + bytes(range(250)) * 8 + MOVED[SIZE // 3 :]


@pytest.mark.parametrize(
    "files",
    [
        {"model": b"header" + MOVED},
        {"model": b"a longer header" + MOVED, "notes": b"new"},
        {"renamed": b"h" + MOVED},
        {"model": b"a longer header" + INSERTED + b"and more at the end"},
    ],
    ids=["in place", "a longer header", "renamed", "three shifts"],
)
def test_with_a_base_only_the_difference_travels(run, tmp_path, files):
    old = folder(tmp_path / "old", config=b"{}", model=b"header" + WEIGHTS)
    new = folder(tmp_path / "new", config=b"{ }", **files)
    result = update(run, tmp_path, old, new, "--base", old).result()
    assert result["received_bytes"] < 0.04 * SIZE < 0.95 * SIZE < result["saved_bytes"]


@pytest.mark.parametrize("has", ["nothing", "another version", "half"])
def test_a_peer_without_the_base_still_finishes(run, tmp_path, has):
    base, new = folder(tmp_path / "base", a=WEIGHTS), folder(tmp_path / "new", a=MOVED)
    data = {"nothing": b"", "another version": contents.moved(WEIGHTS, seed=2)}
    old = folder(tmp_path / "old", a=data.get(has, WEIGHTS[: SIZE // 2]))
    result = update(run, tmp_path, old, new, "--base", base, "--compress", "always").result()
    assert result["received_bytes"] < (0.4 if has == "half" else 0.71) * SIZE


@pytest.mark.parametrize("change", ["removed", "overwritten"])
def test_a_base_that_goes_bad_while_it_is_seeded_is_only_left_out(run, tmp_path, change):
    base, new = folder(tmp_path / "base", a=WEIGHTS), folder(tmp_path / "new", a=MOVED)
    _, swarm_id = run.seed(new, "--base", base, **DEFAULT_CODE)
    for name in ("first", "second"):
        copy = folder(tmp_path / name, a=WEIGHTS)
        result = run.deliver(swarm_id, copy, "--force").wait().result()
        assert tree(copy) == tree(new)
        assert (result["received_bytes"] < SIZE / 10) == (name == "first")
        shutil.rmtree(base)
        folder(base, **({"a": NOISE} if change == "overwritten" else {}))


def test_a_base_that_cannot_serve_is_refused(run, tmp_path):
    new, old = folder(tmp_path / "new", a=b"1"), folder(tmp_path / "old", a=b"2")
    run.look("seed", new, "--base", tmp_path / "none").fails(2, "cannot read --base")
    run.look("seed", new, "--base", new).fails(2, "the content itself")
    run.look("seed", new, "--base", old, "--compress", "never").fails(2, "leave out --base")


def test_a_daemon_takes_a_channels_last_version_as_the_base_even_after_a_restart(run, tmp_path):
    versions = [folder(tmp_path / f"v{n}", a=data) for n, data in enumerate((WEIGHTS, MOVED))]
    listen = "--listen", f"127.0.0.1:{free_port()}"
    daemon = run("daemon", *listen)
    channel = run("add", versions[0], "--channel", "model").wait().line()
    elsewhere = {"env": {"SNCPEER_HOME": str(tmp_path / "follower")}}
    run.deliver(channel, tmp_path / "copy", **elsewhere).wait()
    run("add", versions[1], "--channel", "model").wait()
    daemon.stop()
    run("daemon", *listen)
    result = run.deliver(channel, tmp_path / "copy", **elsewhere).wait().result()
    assert tree(tmp_path / "copy") == tree(versions[1])
    assert result["received_bytes"] < 0.03 * SIZE
