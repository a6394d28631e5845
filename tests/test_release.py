"""What a release made still works today. That release itself makes it here."""

import pytest

from tests import contents
from tests.daemon.test_daemon import start, swarms
from tests.processes import digest, make_file, wait_for
from tests.storage.helpers import FOLDER, make


def test_the_same_content_has_the_same_id(run, release, tmp_path):
    make_file(make(tmp_path / "model", FOLDER) / "weights", 9 << 20)
    arguments = tmp_path / "model", "--advertise", "127.0.0.1:9"
    (_, old), (_, new) = run.seed(*arguments, env=release.env), run.seed(*arguments)
    assert old == new


def test_the_daemons_swarms_and_its_unfinished_fetch_go_on(run, release, tmp_path):
    served, remote = make_file(tmp_path / "served", 1000), make_file(tmp_path / "remote", 6 << 20)
    old = start(run, "--download-limit=1MB", env=release.env)
    _, swarm_id = run.seed(remote)
    run("add", served).wait(), run("add", swarm_id, "-o", "copy").wait()
    if release.version == "0.1":
        run("add", served, "--archive").fails(2, "restart it after an upgrade")
    partial = tmp_path / "copy.sncpart"
    wait_for(lambda: sum(each.stat().st_blocks for each in partial.glob("v*")) * 512 > 1 << 20)
    old.kill()
    start(run)
    wait_for(lambda: [swarm["phase"] for swarm in swarms().values()] == ["serving"] * 2)
    assert swarms()["copy"]["received_bytes"] < 5.5 * (1 << 20)
    assert digest(tmp_path / "copy") == digest(remote)
    assert not partial.exists()


@pytest.mark.parametrize("origin", ["old", "new"])
def test_old_and_new_peers_finish_together(run, release, tmp_path, origin):
    (source := tmp_path / "source").write_bytes(contents.weights(14 << 20))
    envs = {"old": release.env, "new": None}
    seeder, swarm_id = run.seed(source, "--upload-limit=2MB", env=envs[origin])
    (tmp_path / "earlier").write_bytes(b"shifted" + source.read_bytes()[1 << 20 : 3 << 20])
    kinds = [["old"], ["new", "--reuse=earlier"], ["old"], ["new", "--zone=a"]]
    peers = [
        run.fetch(swarm_id, f"copy{number}", "--linger=forever", *flags, env=envs[age])
        for number, (age, *flags) in enumerate(kinds)
    ]
    assert {digest(peer.result()["path"]) for peer in peers} == {digest(source)}
    olds = [seeder] * (origin == "old") + peers[::2]
    for process in (seeder, *peers):
        # With segments this small, the release takes a link that lags for a useless one.
        excused = process.err.count("banned: it sends only useless packets") * (process in olds)
        assert process.err.count("banned") == excused, process.err
