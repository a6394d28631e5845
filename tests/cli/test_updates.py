"""Updates, archives, choosing and streaming, between real processes."""

import os
import pty
import subprocess
import sys

import pytest

from tests.processes import LOOPBACK, ROOT, attributes, digest, make_file, tree
from tests.storage.helpers import make, noise, read

MIB = 1 << 20
BLOCK = MIB // 2
MODEL = {"config.json": b"{}"} | {f"shard{i}": noise(2 * MIB, i) for i in range(6)}


def test_a_swarm_of_old_copies_and_of_none_gets_the_next_version(run, release, tmp_path):
    new = MODEL | {"config.json": b'{"a": 1}', "shard2": noise(2 * MIB, 9), "z": MODEL["shard4"]}
    del new["shard4"]
    _, swarm_id = run.seed(make(tmp_path / "model", new), "--upload-limit=8MB")
    olds = [make(tmp_path / f"old{i}", MODEL) for i in range(3)]
    updaters = [run.deliver(swarm_id, old, "--force") for old in olds[1:]]
    updaters.append(run.deliver(swarm_id, "beside", "--reuse", olds[0]))
    others = [run.deliver(swarm_id, "fresh"), run.fetch(swarm_id, "release", env=release.env)]
    for peer in (*updaters, *others):
        assert tree(tmp_path / peer.result()["path"]) == tree(tmp_path / "model")
    for peer in updaters:
        assert peer.result()["reused_bytes"] >= 10 * MIB - 4 * BLOCK
        assert "reused" in peer.wait().err
    assert read(olds[0]) == MODEL
    again = run.deliver(swarm_id, olds[1], "--force").wait()
    assert "nothing to transfer" in again.err and not (olds[1] / "model").exists()


def test_an_update_receives_little_more_than_what_changed(run, tmp_path):
    _, swarm_id = run.seed(make(tmp_path / "model", MODEL | {"shard2": noise(2 * MIB, 9)}))
    peers = [run.deliver(swarm_id, make(tmp_path / f"old{i}", MODEL), "--force") for i in range(3)]
    assert all(p.wait().result()["received_bytes"] <= 1.06 * (2 * MIB + 2 * BLOCK) for p in peers)


def test_a_virtual_environment_a_checkout_and_a_cache_arrive_as_they_were(run, tmp_path):
    source = make(
        tmp_path / "all", {"repo": {"a": b"a", "run": b"#!"}, "hub": {"blobs": {}, "v1": {}}}
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", source / "venv"], check=True)
    make_file(source / "hub/blobs/3f2a", MIB)
    (source / "hub/v1/model.bin").symlink_to("../blobs/3f2a")
    (source / "repo/run").chmod(0o755), (source / "repo/link").symlink_to("a")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in ("init -q", "add .", "commit -qm test"):
        subprocess.run([*git, *step.split()], cwd=source / "repo", check=True)
    plain, _ = run.seed(source)
    plain.says("--archive keeps them as links")
    seeder, swarm_id = run.seed(source, "--archive")
    assert run.deliver(swarm_id, "copy").wait().result()["bytes"] < 1.2 * MIB
    copy = tmp_path / "copy"
    assert attributes(copy) == attributes(source) and "warning" not in seeder.err
    assert subprocess.check_output(["git", "status", "--porcelain"], cwd=copy / "repo") == b""
    prefix = [copy / "venv/bin/python", "-c", "import sys; print(sys.prefix)"]
    assert subprocess.check_output(prefix, text=True).strip() == str(copy / "venv")


def test_the_first_release_says_that_an_archive_or_a_channel_needs_an_upgrade(
    run, first_release, tmp_path
):
    source = make(tmp_path / "source", b"x")
    for flag, code in (("--archive", 5), ("--channel=a", 2)):
        run.fetch(run.seed(source, flag)[1], "copy", env=first_release.env).fails(code, "upgrade")


def test_a_disk_image_moves_and_takes_what_it_holds(run, tmp_path):
    with open(image := tmp_path / "disk.img", "wb") as file:
        for place in range(64):
            os.pwrite(file.fileno(), noise(64 << 10, place), place * 4 * MIB + 12345)
        file.truncate(256 * MIB)
    result = run.fetch(run.seed(image, code=None)[1], "copy").wait().result()
    assert digest(tmp_path / "copy") == digest(image)
    assert result["received_bytes"] < 4.5 * MIB
    assert (tmp_path / "copy").stat().st_blocks * 512 < 4.5 * MIB


def test_info_lists_and_only_fetches_what_was_chosen(run, tmp_path):
    odd = os.fsdecode(b"\x1b[2J\xff")
    seeder, swarm_id = run.seed(
        make(tmp_path / "model", MODEL | {"d": {odd: b"1"}, "x.log": b""}), "--exclude=*.log"
    )
    text, as_json = run.look("info", swarm_id), run.look("info", swarm_id, "--json")
    assert r"       1 B  d/\x1b[2J\xff" in text.wait().out.splitlines()
    assert text.out.endswith("12.0 MiB  in all, model: 8 files\n")
    listed = as_json.wait().result()
    assert listed["bytes"] == 12 * MIB + 3 == sum(entry["bytes"] for entry in listed["entries"])
    assert f"d/{odd}" in [entry["path"] for entry in listed["entries"]]
    chosen = run.fetch(swarm_id, "copy", "--only=shard3", "--only=*.json").wait().result()
    assert read(tmp_path / "copy") == {name: MODEL[name] for name in ("config.json", "shard3")}
    assert chosen["bytes"] == 2 * MIB + 2 and chosen["received_bytes"] < 6 * MIB
    assert "Finished (1)" in seeder.stop().err


def test_mistakes_get_one_line(run, tmp_path):
    folder = make(tmp_path / "model", {"a": b"1", "b": b"2"})
    _, swarm_id = run.seed(folder)
    failures = [
        (run("seed", folder, *LOOPBACK, "--exclude=*.tmp"), "matches nothing"),
        (run("seed", folder, *LOOPBACK, "--channel="), "cannot name a channel"),
        (run.fetch(swarm_id, "out", "--only=c"), "sncpeer info"),
        (run.fetch(swarm_id, "out", "--reuse=missing"), "cannot read --reuse"),
        (run.fetch(swarm_id, "out", "--as=out"), "give one of them"),
        (run.fetch(swarm_id, "out", "--follow"), "--channel"),
        (run.fetch(swarm_id, "out", "--exec= "), "empty"),
        (run.fetch(swarm_id, "-"), "both need stdout"),
        (run.deliver(swarm_id, "."), "no name"),
        (run.look("fetch", swarm_id, "-o", "-"), "is a folder"),
        (run.look("fetch", swarm_id, "-o", "-", "--exec=true"), "not a stream"),
        (run.look("peers", swarm_id, "--until=0"), "--until"),
    ]
    for process, words in failures:
        process.fails(2, words)
    assert sorted(os.listdir(tmp_path)) == ["logs", "model"]
    assert run.look("fetch", swarm_id, "-o", "-", "--only=b").wait().out == "2"


@pytest.fixture
def stream(tmp_path):
    started = []

    def start(swarm_id, stdout=subprocess.PIPE):
        command = [sys.executable, "-m", "sncpeer", "fetch", swarm_id, "-o", "-", *LOOPBACK]
        options = {"stdout": stdout, "stderr": subprocess.PIPE, "cwd": tmp_path}
        started.append(
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, **options)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_a_stream_is_in_order_and_its_slow_reader_holds_nobody_back(run, stream, tmp_path):
    data = noise(9 * MIB, 1) + bytes(5 * MIB) + noise(9 * MIB, 2) + bytes(3 * MIB)
    _, swarm_id = run.seed(make(tmp_path / "source", data))
    slow = stream(swarm_id)
    first = slow.stdout.read(10)
    assert digest(run.fetch(swarm_id, "copy").result()["path"]) == digest(tmp_path / "source")
    assert first + slow.stdout.read() == data
    assert slow.wait(60) == 0 and not (tmp_path / "-").exists()


def test_a_stream_needs_a_reader(run, stream, tmp_path):
    _, swarm_id = run.seed(make_file(tmp_path / "source", 4 * MIB))
    screen, terminal = pty.openpty()
    shown, cut = stream(swarm_id, terminal), stream(swarm_id)
    cut.stdout.read(10), cut.stdout.close()
    assert (shown.wait(60), cut.wait(60)) == (2, 4)
    assert b"not a terminal" in shown.stderr.read() and b"reader" in cut.stderr.read()
    os.close(screen), os.close(terminal)
