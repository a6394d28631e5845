"""Several real machines, and one source."""

import json
import subprocess
from pathlib import Path

import pytest

from scripts.swarmbench import servers
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage.state.digests import load_digests
from tests.processes import free_port, wait_for
from tests.remote.conftest import DATA, FILES, files_in
from tests.remote.mock import Hub

URL, TOTAL = "hf://org/model", sum(map(len, FILES.values()))
NO_ROUTE = {"HF_ENDPOINT": "http://127.0.0.1:9"}


def test_machines_share_the_reading_and_a_latecomer_reads_nothing(machine, tmp_path):
    if not servers.program("nginx"):
        pytest.skip("nginx is not installed")
    (tmp_path / "file").write_bytes(data := DATA * 3)
    port, slowly = free_port(), ("--download-limit", "4MB")
    with subprocess.Popen(servers.nginx(tmp_path, tmp_path, "127.0.0.1", port)) as nginx:
        try:
            wait_for((tmp_path / "nginx.pid").exists)
            url = f"http://127.0.0.1:{port}/file"
            early = [machine(number, url, *slowly) for number in range(4)]
            read = [each.result()["source_bytes"] for each in early]
            assert machine(4, url).result()["source_bytes"] == 0
        finally:
            nginx.kill()
    assert all((tmp_path / f"m{number}").read_bytes() == data for number in range(5))
    sent = sum(map(int, (tmp_path / "sent.log").read_text().split()))
    assert len(data) <= sum(read) <= sent < 1.5 * len(data) and max(read) < 0.9 * len(data)


def test_machines_without_a_route_or_a_token_finish_from_the_others(machine, hub, tmp_path):
    hub.token = "sesame"
    outsiders = [machine(0, URL, env=NO_ROUTE), machine(1, URL, env=hub.env)]
    outsiders[0].says("refused")
    machine(2, URL, env=hub.env | {"HF_TOKEN": "sesame"})
    assert [each.result()["source_bytes"] for each in outsiders] == [0, 0]
    assert files_in(tmp_path / "m0") == files_in(tmp_path / "m1") == FILES
    assert "taking the version that peers have" in outsiders[0].err


def test_alone_without_a_route_it_says_so_at_its_time_out(machine):
    machine(0, URL, "--timeout", "2", env=NO_ROUTE).fails(3, "hf://org/model", "refused")


def test_the_share_of_a_machine_that_dies_is_taken_over(machine, web, tmp_path):
    slow, fast = Hub(web, FILES), Hub(web, FILES)
    slow.rate = 100_000
    doomed, survivors = machine(1, URL, env=slow.env), [machine(0, URL, env=NO_ROUTE)]
    wait_for(lambda: slow.storage.sent)
    survivors.append(machine(2, URL, env=fast.env))
    wait_for(lambda: fast.storage.sent)
    doomed.kill()
    assert all(files_in(Path(each.result()["path"])) == FILES for each in survivors)


def test_machines_that_find_different_versions_keep_apart(machine, hub, tmp_path):
    machine(0, URL, env=hub.env).result()
    hub.push(later := FILES | {"model.safetensors": DATA[::-1]})
    assert machine(1, URL, env=hub.env).result()["received_bytes"] == 0
    assert files_in(tmp_path / "m1") == later


def test_bytes_that_a_peer_read_wrongly_are_read_again_and_the_peer_is_named(
    run, machine, web, hub, tmp_path
):
    bad = Hub(web, FILES)
    bad.lies["model.safetensors"] = DATA[:-9] + b"different"
    script = "import sncpeer.protocol.provenance as p; p.FileHasher.matches = lambda _: True"
    (tmp_path / "sitecustomize.py").write_text(script)
    machine(0, URL, env=bad.env | {"PYTHONPATH": str(tmp_path)}).result()
    machine(1, URL, env=NO_ROUTE).fails(5, "model.safetensors does not match", "check m0")
    honest = machine(2, URL, env=hub.env)
    assert len(DATA) <= honest.result()["source_bytes"] < TOTAL
    assert files_in(tmp_path / "m2") == FILES and not (tmp_path / "m1").exists()
    assert "gave other bytes than the source has" in honest.err and "peer=m0" in honest.err


def test_a_seeder_has_an_id_before_it_has_the_content(run, hub, tmp_path):
    hub.rate = 1000
    seeder, swarm_id = run.seed(URL, "--until", "3", "--exclude", "onnx/", env=hub.env)
    wanted = {name: data for name, data in FILES.items() if "onnx" not in name}
    assert json.loads(run.look("info", swarm_id, "--json").wait().out)["bytes"] > len(DATA)
    seeder.kill()
    hub.rate, hub.storage.sent = 1e6, 0
    seeder, swarm_id = run.seed(URL, "--until", "3", "--exclude", "onnx/", env=hub.env)
    fetches = [run.fetch(swarm_id, "a"), run.fetch(swarm_id, "b", "--only", "*.json")]
    for each in (*fetches, run.look("fetch", swarm_id, "--hf-cache"), seeder):
        each.wait()
    assert (
        files_in(tmp_path / "a") == files_in(next(tmp_path.glob("hf/hub/*/snapshots/*"))) == wanted
    )
    assert list(files_in(tmp_path / "b")) and hub.storage.sent < 1.2 * len(DATA)


def test_a_peer_without_feedback_finishes_from_a_seeder_that_is_still_reading(run, hub, tmp_path):
    hub.rate = 1e6
    run.fetch(run.seed(URL, env=hub.env)[1], "copy", "--no-feedback").wait()
    assert files_in(tmp_path / "copy") == FILES


def test_a_fleet_follows_a_model_through_a_daemon(run, hub, tmp_path):
    listen = "--listen", f"127.0.0.1:{free_port()}"
    daemon = run("daemon", *listen, env=hub.env)
    channel = run("add", URL, "--channel", "llm").wait().line()
    home = {"SNCPEER_HOME": str(tmp_path / "follower")}
    follower = run.deliver(channel, "model", "--follow", "--keep", "1", env=home)
    follower.results(1)
    hub.push(later := FILES | {"tokenizer.json": b"new"})
    hub.storage.sent = 0
    run("add", URL, "--channel", "llm", "--until", "1").wait()
    assert follower.results(2)[1]["received_bytes"] < TOTAL / 8 and not hub.storage.sent
    assert files_in(tmp_path / "model") == later
    follower.stop(), daemon.stop()
    run("daemon", *listen, env=NO_ROUTE)
    run.deliver(channel, "other", env={"SNCPEER_HOME": str(tmp_path / "latecomer")}).wait()
    assert files_in(tmp_path / "other") == later


def test_version_3_of_the_manifest_and_its_digests_are_frozen(monkeypatch, tmp_path):
    samples = Path(__file__).parents[1] / "samples"
    manifest = Manifest.decode((samples / "manifest-v3.bin").read_bytes())
    assert manifest.provenance.repository == "models--org--model"
    assert [manifest.tree.path(e) for e in range(4)] == [b"", b"a", b"b", b"b/c"]
    again = Manifest.without_digests(manifest.tree, manifest.layout, manifest.provenance)
    assert again.encoded == manifest.encoded and not manifest.matches(0, b"a" * 2048)
    monkeypatch.setenv("SNCPEER_HOME", str(tmp_path))
    (tmp_path / "digests").mkdir()
    saved = tmp_path / "digests" / f"v1-{manifest.digest.hex()}"
    saved.write_bytes((samples / "digests-v1.bin").read_bytes())
    assert load_digests(manifest).matches(0, b"a" * 2048)
