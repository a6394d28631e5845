"""The daemon as versions come and go."""

import os
import shutil
from pathlib import Path

from sncpeer.daemon.client import ask
from sncpeer.daemon.state import SavedSwarms
from sncpeer.protocol.swarm_id import parse_id
from sncpeer.storage.state.receipts import Receipts
from sncpeer.storage.state.versions import Versions
from tests.daemon.test_daemon import SAMPLES, get, start, swarms
from tests.processes import free_port, wait_for
from tests.storage.helpers import make, noise, read

V1 = {"config": b"1", "weights": noise(1 << 20, 1)}
V2, V3 = V1 | {"config": b"2"}, V1 | {"config": b"3"}


def ids():
    return [swarm["id"] for swarm in ask({"do": "status"})["swarms"]]


def test_a_version_that_was_replaced_on_disk_is_retired(run, tmp_path):
    daemon = start(run)
    first, second, third = (
        run.seed(make(tmp_path / f"v{n}", content))[1] for n, content in enumerate((V1, V2, V3))
    )
    for swarm_id in (first, second):
        run("add", swarm_id, "--as=model", "--force", "--wait").wait()
        assert ids() == [swarm_id]
    run.deliver(third, "model", "--force").wait()  # behind the daemon's back
    wait_for(lambda: ids() == [])

    whole, part = (
        run("add", "model", *flags).wait().line() for flags in ([], ["--exclude=config"])
    )
    assert ids() == [whole, part]
    make(tmp_path / "model/config", b"4")
    make(tmp_path / "model/new", b"")
    wait_for(lambda: [s["phase"] for s in ask({"do": "status"})["swarms"]] == ["failed", "serving"])
    edited = run("add", "model").wait().line()
    assert ids() == [part, edited]
    assert daemon.stop().err.count("retired") == 3


def test_daemons_publish_and_follow_a_channel_across_restarts(run, tmp_path):
    there = {"SNCPEER_HOME": str(tmp_path / "there")}
    flags = "--listen", f"127.0.0.1:{free_port()}", "--metrics=127.0.0.1:0"
    publisher, follower = start(run, *flags), start(run, env=there)
    channel = run("add", make(tmp_path / "v1", V1), "--channel=c").wait().line()
    hook = '--exec=cat "$SNCPEER_PATH/config" >>log'
    run("add", channel, "--as=model", "--wait", hook, env=there).wait()
    wait_for(lambda: swarms()["v1"]["finished_peers"] == 1)
    assert f'finished_peers{{swarm="{swarms()["v1"]["key"]}"}} 1.0' in get(publisher, "/metrics")
    assert (
        run("add", make(tmp_path / "v2", V2), "--channel=c", "--until=1").wait().line() == channel
    )
    assert read(tmp_path / "model") == V2 and list(swarms()) == ["v2"]
    wait_for(lambda: read(tmp_path / "log") == b"12" and not list(tmp_path.glob("there/*/*/owed*")))

    follower.kill()
    run("add", make(tmp_path / "v3", V3), "--channel=c").wait()
    publisher.kill()
    start(run, *flags), start(run, env=there)
    wait_for(lambda: read(tmp_path / "log") == b"123")
    wait_for(lambda: "100%" in run("status", env=there).wait().out)
    run("remove", channel, env=there).wait()
    run("add", "v3", "--as=x").fails(2, "goes with an id")
    run("add", channel, "--archive").fails(2, "goes with a path")
    run("add", channel, "-o", "-").fails(2, "stdout")


def test_chosen_files_come_back_after_a_restart(run, tmp_path):
    daemon, (_, swarm_id) = start(run), run.seed(make(tmp_path / "source", V1))
    run("add", swarm_id, "--as=part", "--only=config", "--wait").wait()
    daemon.kill()
    start(run)
    wait_for(lambda: swarms()["part"]["phase"] == "serving")
    assert read(tmp_path / "part") == {"config": b"1"}


def test_what_a_follower_and_a_daemon_store_is_frozen(tmp_path):
    home = Path(os.environ["SNCPEER_HOME"])
    shutil.copytree(SAMPLES / "home-v2", home, dirs_exist_ok=True)
    channel = parse_id((SAMPLES / "id-v2.txt").read_text())
    versions = Versions(channel)
    latest = versions.latest().live
    assert latest.number == 1_700_000_000_000
    assert versions.manifest(latest.swarm_id).name == b"sample"
    assert versions.contacts() == [(("192.0.2.7", 7420),)]
    (record,) = SavedSwarms(home).records()
    assert (parse_id(record.id), record.hook, record.only) == (channel, "true", ("*.json",))
    assert Receipts().is_owed(Path("/sample/model"), latest.swarm_id.digest)
