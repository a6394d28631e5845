"""The daemon on disks that fail, hang, come back, or lack locks."""

import asyncio
import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import sncpeer
from sncpeer.daemon.client import ask
from tests.daemon.test_daemon import start, swarms
from tests.processes import LOOPBACK, digest, make_file, wait_for
from tests.storage.helpers import flip, make

MIB = 1 << 20


@pytest.fixture
def disk(tmp_path):
    return make(tmp_path / "disk", {})


def seed(path):
    return ask({"do": "seed", "path": str(path), "code": None})["id"]


def fetch(swarm_id, path, force=False):
    ask({"do": "fetch", "id": swarm_id, "output": str(path), "force": force, "wait": None})


def phases():
    return {name: swarm["phase"] for name, swarm in swarms().items()}


def test_swarms_recover_when_their_disk_comes_back(run, shim, disk, tmp_path):
    outage = tmp_path / "outage"
    daemon = start(run, env=shim(disk, outage=outage))
    served, remote = make_file(disk / "served", MIB), make_file(tmp_path / "remote", MIB, 1)
    served_id, (_, remote_id) = seed(served), run.seed(remote)
    wait_for(lambda: phases() == {"served": "serving"})
    outage.write_text(str(errno.EIO))
    fetch(remote_id, disk / "fetched")
    fetcher = run.fetch(served_id, "copy")
    wait_for(lambda: phases() == {"served": "failed", "fetched": "failed"})
    assert all("Input/output error" in swarm["error"] for swarm in swarms().values())
    outage.unlink()
    fetcher.wait()
    wait_for(lambda: phases() == {"served": "serving", "fetched": "serving"})
    assert all(swarm["complete"] and not swarm["error"] for swarm in swarms().values())
    assert (digest(tmp_path / "copy"), digest(disk / "fetched")) == (digest(served), digest(remote))
    assert daemon.stop().err.count("swarm recovered") == 2


def test_a_changed_file_is_named_after_a_restart_and_served_again_once_restored(run, disk):
    folder = make(disk / "model", {str(i): b"text" for i in range(76)})
    daemon = start(run)
    seed(folder)
    daemon.stop()
    flip(folder / "42", 0)
    start(run)
    assert wait_for(lambda: swarms()["model"]["error"]).startswith(f"{folder}/42 was changed")
    flip(folder / "42", 0)
    wait_for(lambda: phases() == {"model": "serving"})


def test_a_fetch_does_not_go_on_beneath_a_disk_that_was_unmounted(run, disk, tmp_path):
    private = "unshare", "--mount"
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("mount namespaces need root")
    daemon = start(run, before=private)

    def inside(*command):
        subprocess.run(["nsenter", "-m", "-t", str(daemon.popen.pid), *command, disk], check=True)

    _, swarm_id = run.seed(make_file(tmp_path / "source", MIB))
    inside("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs")
    fetch(swarm_id, disk / "copy")
    wait_for(lambda: "not enough space" in swarms()["copy"]["error"])
    inside("umount", "--lazy")
    wait_for(lambda: "no longer mounted" in swarms()["copy"]["error"])
    inside("mount", "-t", "tmpfs", "tmpfs")
    wait_for(lambda: swarms()["copy"]["complete"])
    assert not os.listdir(disk)


@pytest.mark.parametrize("who", ["daemon", "seeder", "fetcher"])
def test_sigterm_ends_a_process_on_a_hung_disk_and_says_so(run, shim, disk, tmp_path, who):
    env, outage = shim(disk, outage=tmp_path / "outage"), tmp_path / "outage"
    source = make_file(disk / "source", 4 * MIB)
    if who == "seeder":
        process, swarm_id = run.seed(source, env=env)
        outage.write_text("0")
        run.fetch(swarm_id, "copy")
    else:
        _, swarm_id = run.seed(source, "--upload-limit=500kB")
        if who == "daemon":
            process = start(run, env=env)
            fetch(swarm_id, disk / "copy")
        else:
            process = run.fetch(swarm_id, disk / "copy", env=env)
        wait_for(lambda: list(disk.glob("*.sncpart/v2-*")))
        outage.write_text("0")
    wait_for((tmp_path / "outage.hung").exists)
    said = process.stop(code=143 if who == "fetcher" else 0).err
    assert "disk does not answer" in said or who == "seeder"  # which has no write to wait for


@pytest.mark.parametrize("answer", [errno.ENOLCK, 0])
def test_a_state_folder_without_locks_or_syncs_still_has_one_daemon(run, shim, tmp_path, answer):
    env = shim(Path(os.environ["SNCPEER_HOME"]), flock=answer, fsync=errno.ENOTSUP)
    daemon = start(run, env=env)
    run("daemon", *LOOPBACK, env=env).fails(2, "already")
    seed(make_file(tmp_path / "source", 10))
    log = daemon.stop().err
    assert (log.count("no locks"), log.count("cannot sync")) == (answer != 0, 1)


def test_swarms_on_a_hung_disk_say_so_and_starve_no_other(run, shim, disk, tmp_path):
    def segment(path):
        return make(path, path.name[0].encode() * 32 * MIB)

    outage = tmp_path / "outage"
    start(run, "--memory", "160MiB", env=shim(disk, outage=outage))
    hung, healthy = [seed(segment(disk / str(i))) for i in range(6)], segment(tmp_path / "healthy")
    healthy_id = seed(healthy)
    wait_for(lambda: set(phases().values()) == {"serving"})
    outage.write_text("0")

    async def main():
        options = sncpeer.Options(listen="127.0.0.1:0")
        async with asyncio.TaskGroup() as group:
            stuck = [
                group.create_task(sncpeer.fetch(each, tmp_path / f"copy{i}", options=options))
                for i, each in enumerate(hung)
            ]
            await asyncio.to_thread(
                wait_for, lambda: sum("disk" in each["stall"] for each in swarms().values()) == 6
            )
            await sncpeer.fetch(healthy_id, tmp_path / "copy", options=options)
            for task in stuck:
                task.cancel()

    asyncio.run(main())
    assert digest(tmp_path / "copy") == digest(healthy)
