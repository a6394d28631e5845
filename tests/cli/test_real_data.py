"""Folders, crashes, disks and bad peers, on real processes."""

import os
import shutil
import signal
import subprocess

import pytest

from sncpeer.protocol.swarm_id import SwarmId
from tests.processes import digest, free_port, make_file, tree, wait_for

MIB = 1 << 20


def stored(folder):
    """Bytes of partial downloads that are on disk."""
    return sum(p.stat().st_blocks * 512 for p in folder.glob("*.sncpart/v2-*"))


def test_a_folder_arrives_exactly_with_few_descriptors(run, tmp_path):
    root = tmp_path / "data set"
    (root / "empty" / "deeper").mkdir(parents=True)
    for i in range(int(os.environ.get("MANY_FILES", 3000))):
        make_file(root / f"{i}.bin", 1024, i)
    for name in (b"-rf", b"new\nline", b"\xff\xfe", b"Case", b"case", b"[bold]", b"a\\b"):
        make_file(root / os.fsdecode(name), 10, name)
    make_file(root / "run.sh", 100).chmod(0o755)
    (root / "link").symlink_to(make_file(tmp_path / "elsewhere", 3 * MIB))
    expected = tree(root)
    os.mkfifo(root / "pipe\x07")
    few = {"before": ("prlimit", "--nofile=256")}
    seeder, swarm_id = run.seed(root, **few)
    assert r"pipe\x07" in seeder.err
    run.fetch(swarm_id, "copy", **few).wait()
    assert tree(tmp_path / "copy") == expected
    assert run.fetch(swarm_id, "copy").wait().result()["received_bytes"] == 0
    assert tree(tmp_path / "copy") == expected


def test_after_kill_9_the_same_command_keeps_what_was_verified(run, tmp_path):
    source = make_file(tmp_path / "source", 24 * MIB)
    _, swarm_id = run.seed(source)
    first = run.fetch(swarm_id, "copy", "--download-limit", "3MB")
    wait_for(lambda: stored(tmp_path) > 6 * MIB)
    first.popen.send_signal(signal.SIGSTOP)
    run.fetch(swarm_id, "copy", "--timeout", "1").fails(4, "another")
    first.kill()
    assert not (tmp_path / "copy").exists()

    kept, partial = (
        stored(tmp_path),
        max(tmp_path.glob("*.sncpart/*"), key=lambda p: p.stat().st_size),
    )
    with open(partial, "r+b") as file:
        file.write(b"damage")
    result = run.fetch(swarm_id, "copy").wait().result()
    # The damage costs one block of 512 KiB, and the kill at most one that was half written.
    assert 24 * MIB - kept < result["received_bytes"] < 24 * MIB - kept + 1.1 * MIB
    assert digest(tmp_path / "copy") == digest(source)
    assert not list(tmp_path.glob("*.sncpart"))


@pytest.mark.parametrize("harm", ["change", "truncate", "remove"])
def test_a_source_that_changes_is_noticed_before_it_is_sent(run, tmp_path, harm):
    source = make_file(tmp_path / "source", 5 * MIB)
    seeder, swarm_id = run.seed(source)
    if harm == "remove":
        source.unlink()
    else:
        with open(source, "r+b") as file:
            file.seek(4 * MIB)  # the first segment is in memory already, as it was
            file.truncate(MIB) if harm == "truncate" else file.write(b"other")
    fetcher = run.fetch(swarm_id, "copy", "--timeout", "3")
    assert str(source) in seeder.wait(5).err.splitlines()[-1]
    fetcher.fails(3, "no progress")
    assert not (tmp_path / "copy").exists()


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_is_reported_up_front_or_left_resumable(run, tmp_path, small_disk):
    _, too_big = run.seed(make_file(tmp_path / "big", 13 * MIB))
    run.fetch(too_big, small_disk / "copy").fails(4, "13.0 MiB", "12.0 MiB")
    source = make_file(tmp_path / "source", 8 * MIB)
    _, swarm_id = run.seed(source)
    fetcher = run.fetch(swarm_id, small_disk / "copy", "--download-limit", "1MB")
    wait_for(lambda: stored(small_disk) > MIB)
    with open(small_disk / "hog", "wb", buffering=0) as hog:
        hog.write(bytes(12 * MIB))
    fetcher.fails(4, "space")
    (small_disk / "hog").unlink()
    assert run.fetch(swarm_id, small_disk / "copy").wait().result()["received_bytes"] < 7.1 * MIB
    assert digest(small_disk / "copy") == digest(source)


def test_a_frozen_neighbour_holds_up_nobody(run, tmp_path):
    source = make_file(tmp_path / "source", 16 * MIB)
    seeder, swarm_id = run.seed(source, "--upload-limit", "4MB", "--log-level", "debug")
    frozen, *others = [run.fetch(swarm_id, f"copy{i}") for i in range(3)]
    wait_for(lambda: seeder.err.count("link made") >= 3 and stored(tmp_path))
    frozen.popen.send_signal(signal.SIGSTOP)
    for fetcher in others:
        assert digest(fetcher.wait().result()["path"]) == digest(source)
    seeder.says("no answer")
    frozen.popen.send_signal(signal.SIGCONT)
    assert digest(frozen.wait().result()["path"]) == digest(source)


def test_a_swarm_that_lacks_rank_says_so_and_finishes_when_a_holder_returns(run, tmp_path):
    source = make_file(tmp_path / "source", 12 * MIB)
    seeder, swarm_id = run.seed(source, "--upload-limit", "1MB")
    fetchers = [run.fetch(swarm_id, f"copy{i}") for i in range(2)]
    for fetcher in fetchers:
        fetcher.says("2 peers")
    seeder.kill()
    for fetcher in fetchers:
        fetcher.says("no holder of the rest is among the 1 peer in reach")
        assert "of 6 lacks at least" in fetcher.err
    address = SwarmId.parse(swarm_id).addresses[0]
    run.seed(source, "--listen", address)
    for fetcher in fetchers:
        assert digest(fetcher.wait().result()["path"]) == digest(source)


def test_a_polluter_is_dropped_and_the_others_get_the_right_bytes(run, tmp_path):
    source = make_file(tmp_path / "source", 16 * MIB)
    _, swarm_id = run.seed(source, "--upload-limit", "4MB")
    # Complete and with no limit, it is sure to be asked for packets, whenever the others start.
    shutil.copy(source, tmp_path / "rogue")
    address = f"127.0.0.1:{free_port()}"
    run.fetch(
        swarm_id, "rogue", "--linger=forever", "--listen", address, rogue=("polluter", 1)
    ).result()
    honest = [run.fetch(swarm_id, f"copy{i}", "--linger=0", "--peer", address) for i in range(3)]
    for fetcher in honest:
        assert digest(fetcher.wait().result()["path"]) == digest(source)
    assert any("banned" in fetcher.err for fetcher in honest)


def test_a_lone_polluting_seeder_ends_in_an_integrity_error(run, tmp_path):
    _, swarm_id = run.seed(make_file(tmp_path / "source", MIB), rogue=("polluter", 1))
    run.fetch(swarm_id, "copy", "--timeout", "2").fails(5, "does not match")
    assert not (tmp_path / "copy").exists()
