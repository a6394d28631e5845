import json
import os
import re
import shutil
import socket
import stat
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sncpeer.daemon.client import ask
from sncpeer.protocol.swarm_id import SwarmId
from tests.processes import LOOPBACK, SMALL_CODE, digest, free_port, make_file, wait_for

MIB = 1 << 20
SAMPLES = Path(__file__).parent.parent / "samples"


def start(run, *arguments, **options):
    listen = () if "--listen" in arguments else LOOPBACK
    daemon = run("daemon", *listen, *arguments, **options)
    daemon.says("ready")
    return daemon


def swarms():
    return {Path(swarm["path"]).name: swarm for swarm in ask({"do": "status"})["swarms"]}


def get(daemon, route):
    address = re.search(r"metrics=(\S+)", daemon.err)[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{route}", timeout=30) as response:
        return response.read().decode()


def test_many_swarms_share_one_port_and_come_back_after_kill_9(run, tmp_path):
    listen = ("--listen", f"127.0.0.1:{free_port()}")
    daemon = start(run, *listen, "--download-limit", "3MB")
    odd = os.fsdecode(b"b\n\xff[red]")
    sources = [make_file(tmp_path / name, 3 * MIB, len(name)) for name in ("a", odd)]
    ids = [run("add", source).wait().out.removesuffix("\n") for source in sources]
    assert {str(SwarmId.parse(each).addresses[0]) for each in ids} == {listen[1]}

    small, big = make_file(tmp_path / "small", MIB, 7), make_file(tmp_path / "big", 12 * MIB, 8)
    (small_seeder, small_id), (_, big_id) = run.seed(small), run.seed(big)
    assert run("add", small_id, "-o", "small copy", "--wait").wait().out == ""
    assert digest(tmp_path / "small copy") == digest(small)
    small_seeder.stop()
    run("add", big_id, "-o", "big copy").wait()
    wait_for(lambda: swarms()["big copy"]["done"] > 3 * MIB)
    daemon.kill()

    start(run, *listen)
    assert len(swarms()) == 4
    run("add", big_id, "-o", "big copy", "--wait").wait()
    assert digest(tmp_path / "big copy") == digest(big)
    assert swarms()["big copy"]["received_bytes"] < 11 * MIB
    for i, (swarm_id, source) in enumerate(zip([*ids, small_id], [*sources, small], strict=True)):
        result = run.fetch(swarm_id, f"out{i}", "--peer", listen[1]).wait().result()
        assert digest(result["path"]) == digest(source)

    table = run("status").wait().out.splitlines()
    assert len(table) == 5
    assert any(line.endswith(r"b\n\xff[red]") and "100%" in line for line in table)
    assert not any(swarm_id in line for line in table for swarm_id in ids)
    listed = json.loads(run("status", "--json").wait().out)["swarms"]
    assert {swarm["id"] for swarm in listed} == {*ids, small_id, big_id}

    run("remove", ids[0]).wait()
    run("remove", swarms()["small copy"]["key"]).wait()
    run("remove", ids[0]).fails(2, "no such swarm")
    assert set(swarms()) == {odd, "big copy"}
    assert sources[0].exists() and (tmp_path / "small copy").exists()
    run.fetch(ids[0], "gone", "--timeout", "1").fails(3, "does not serve this swarm")


def test_the_control_socket_is_its_owners_alone_and_there_is_one_daemon(run, tmp_path):
    env = {"SNCPEER_HOME": str(tmp_path / ("deep" * 30))}
    run("status", env=env).fails(3, "no daemon", "sncpeer daemon")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0sncpeer-test-{os.getpid()}")
        daemon = start(run, env=env | {"NOTIFY_SOCKET": f"@sncpeer-test-{os.getpid()}"})
        assert systemd.recv(100) == b"READY=1"
    control = Path(env["SNCPEER_HOME"], "control.sock")
    assert stat.S_IMODE(control.stat().st_mode) == 0o600
    assert "metrics" not in daemon.err
    run("daemon", *LOOPBACK, env=env).fails(2, "already")
    run("status", env=env).wait()
    daemon.stop()
    assert not control.exists()


def test_one_swarms_failure_is_reported_and_spares_the_others(run, tmp_path):
    daemon = start(run, "--metrics", "127.0.0.1:0")
    sources = [make_file(tmp_path / name, MIB, name) for name in ("sound", "spoilt")]
    sound, spoilt = [run("add", source).wait().line() for source in sources]
    sources[1].write_bytes(b"changed")
    run.fetch(spoilt, "a", "--timeout", "1").fails(3)
    run.fetch(sound, "b").wait()
    assert swarms()["spoilt"]["phase"] == "failed"
    assert "spoilt" in swarms()["spoilt"]["error"]
    run("add", "missing").fails(2, "does not exist")
    run("add", sound, "-o", "elsewhere").fails(2, "already")
    _, other = run.seed(make_file(tmp_path / "other", 100))
    run("add", other, "-o", "b", "--wait").fails(4, "--force")
    run("add", other, "-o", "b", "--wait", "--force").wait()

    wait_for(lambda: swarms()["sound"]["sent_bytes"] >= MIB)  # counters are sampled, and lag
    assert get(daemon, "/healthz") == "ok\n"
    with pytest.raises(urllib.error.HTTPError, match="404"):
        get(daemon, "/other")
    text = get(daemon, "/metrics")
    samples = {
        (sample.name, sample.labels.get("swarm")): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert all(name.startswith("sncpeer_") for name, _ in samples)
    assert samples["sncpeer_swarms", None] == 3
    assert samples["sncpeer_swarm_failed", swarms()["spoilt"]["key"]] == 1
    assert samples["sncpeer_swarm_sent_bytes_total", swarms()["sound"]["key"]] >= MIB
    assert sound not in text + daemon.err and "spoilt" not in text


def test_memory_and_descriptors_level_off(run, tmp_path):
    daemon = start(run)
    _, remote = run.seed(make_file(tmp_path / "remote", 2 * MIB, 1))
    local, copy = make_file(tmp_path / "local", MIB), tmp_path / "copy"

    def cycles(count):
        for _ in range(count):
            seeded = ask({"do": "seed", "path": str(local), "code": SMALL_CODE})["id"]
            ask({"do": "fetch", "id": remote, "output": str(copy), "force": False, "wait": 60})
            for swarm_id in (seeded, remote):
                ask({"do": "remove", "id": swarm_id})
            copy.unlink()
        return daemon.status("VmRSS"), daemon.descriptors(), daemon.status("Threads")

    early, late = cycles(15), cycles(35)
    assert late[0] - early[0] < 30_000  # kB; to keep each cycle's segment would take 70 MB
    assert late[1] <= early[1] + 3
    assert late[2] <= early[2] + 6


def test_a_slow_fetch_does_not_keep_the_memory_from_another(run, tmp_path):
    start(run, "--memory", "160MiB")
    sources = [tmp_path / name for name in "ab"]
    for source in sources:
        source.write_bytes(source.name.encode() * 96 * MIB)
    _, first = run.seed(sources[0], "--upload-limit=100kB", "--compress=never", code=None)
    _, second = run.seed(sources[1], code=None)
    run("add", first, "-o", "first").wait()
    wait_for(lambda: swarms()["first"]["phase"] == "fetching")
    run("add", second, "-o", "second", "--wait").wait()
    assert digest(tmp_path / "second") == digest(sources[1])
    assert swarms()["first"]["phase"] == "fetching"


def test_version_1_state_still_opens_and_a_damaged_record_costs_only_itself(run, tmp_path):
    folder = Path(os.environ["SNCPEER_HOME"], "swarms")
    shutil.copytree(SAMPLES / "daemon-v1", folder)
    (folder / "0000000000000000.json").write_text("{")
    (tmp_path / "sample.txt").write_text("sncpeer\n" * 1000)  # the record's path is relative
    daemon = start(run)
    assert "damaged" in daemon.err
    (swarm,) = swarms().values()
    address = ask({"do": "status"})["listen"]
    run.fetch(swarm["id"], "copy", "--peer", address).wait()
    assert (tmp_path / "copy").read_text() == "sncpeer\n" * 1000
    assert (folder / "0000000000000000.json").read_text() == "{"
