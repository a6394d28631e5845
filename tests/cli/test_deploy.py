"""Holding, promoting and rolling back, between real processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sncpeer
from tests.cli.test_fleet import V1, V2, Channel, states
from tests.daemon.test_daemon import get, start, swarms
from tests.processes import LOOPBACK, free_port, wait_for
from tests.storage.helpers import make, read

V3 = V1 | {"config": b"bad"}
HOOK = (
    '--exec=c=$(cat "$SNCPEER_PATH/config"); '
    'echo "$SNCPEER_CHANNEL $SNCPEER_LABEL $c" >>"$SNCPEER_PATH.log"; [ "$c" != bad ]'
)


def follow(run, channel, name, *flags, env=None):
    env = {"SNCPEER_HOME": str(run.folder / f"home-{name}")} | (env or {})
    return run.deliver(channel, name, "--follow", f"--name={name}", *flags, env=env)


def add(run, content, label, *flags):
    source = make(make(run.folder / label, {}) / "model", content)
    return run("add", source, "--channel=prod", f"--label={label}", *flags)


def healthy(run, count):
    return run.look("peers", "prod", f"--until={count}", "--healthy", "--timeout=60")


def history(run, channel="prod", **options):
    found = run.look("versions", channel, "--json", **options).wait().result()["versions"]
    return [(each["label"], each["state"]) for each in found]


def test_hold_canary_and_promote_across_restarts(run, tmp_path):
    listen = "--listen", f"127.0.0.1:{free_port()}"
    daemon = start(run, *listen)
    first = add(run, V1, "v1").wait()
    assert "the channel 'prod' is new" in first.err
    a, b = (follow(run, first.line(), name, HOOK) for name in "ab")
    healthy(run, 2).wait()
    assert "new" not in add(run, V2, "v2", "--hold", "--until=2").wait().err
    assert read(tmp_path / "a") == read(tmp_path / "b") == V1
    assert read(Path(run.fetch("prod", "once", "--name=once").wait().result()["path"])) == V1
    run.look("peers", "prod", "--forget=a").fails(2, "still running")
    run.look("promote", "prod", "--to=a").wait()
    healthy(run, 1).wait()
    assert (read(tmp_path / "a"), read(tmp_path / "b")) == (V2, V1)

    for process in (daemon, a, b):
        process.kill()
    start(run, *listen)
    a, b = (follow(run, first.line(), name, HOOK) for name in "ab")
    run.look("peers", "prod", "--until=2", "--forget=once").wait()
    assert (read(tmp_path / "a"), read(tmp_path / "b")) == (V2, V1)
    assert history(run) == [("v2", "held"), ("v1", "live")]
    home = {"SNCPEER_HOME": str(tmp_path / "home-b")}
    run.look("promote", "b", env=home).fails(2, "only the key")
    run.look("promote", "prod").wait()
    assert healthy(run, 2).wait().out.endswith("2 of 2 peers finished\n")
    assert history(run, "b", env=home) == [("v2", "live"), ("v1", "earlier")]
    assert read(tmp_path / "b") == V2 and b.results(2)[1]["received_bytes"] == 0
    assert (tmp_path / "b.log").read_text() == "prod v1 1\nprod v2 22\n"
    wait_for(lambda: not list(tmp_path.glob("?.snc*")))
    run.look("promote", "prod").fails(2, "no version is held")


def test_a_failed_hook_shows_everywhere_and_a_rollback_needs_no_publishers_copy(run, tmp_path):
    metrics, there = "--metrics=127.0.0.1:0", {"SNCPEER_HOME": str(tmp_path / "there")}
    publisher = start(run, "--listen", f"127.0.0.1:{free_port()}", metrics)
    keeper, channel = start(run, "--name=keeper", metrics, env=there), add(run, V1, "v1").line()
    run("add", channel, "--as=keeper", "--keep=1", HOOK, env=there).wait()
    run("add", channel, "--as=keeper", "--wait", env=there).wait()  # which keeps those flags
    plain, off = (follow(run, channel, name) for name in ("plain", "off"))
    healthy(run, 3).wait(), off.kill()
    shutil.rmtree(tmp_path / "v1")

    bad = add(run, V3, "v3", "--until=3", "--healthy").wait(6)
    assert "warning: the hook of keeper failed with exit code 1" in bad.err
    status = run("status", env=there).wait().out
    assert "prod v3 of 20" in status and "hook failed with exit code 1" in status
    assert 'label="v3"' in (text := get(keeper, "/metrics")) and 'role="placed"' in text
    assert metric(keeper, "hook_failed") == metric(publisher, "troubled_peers") == 1
    run("add", channel, "--as=keeper", "--wait", env=there).fails(6, "exit code 1")
    assert [states(run, "prod")["off"][key] for key in ("state", "label")] == ["vanished", "v1"]
    plain.results(2)

    run.look("rollback", "prod", "v9").fails(2, "give one of v3, v1")
    run.look("rollback", "prod").wait()
    healthy(run, 2).wait()
    assert read(tmp_path / "keeper") == read(tmp_path / "plain") == V1
    assert metric(keeper, "received_bytes_total") == metric(keeper, "hook_failed") == 0
    assert history(run) == [("v1", "live"), ("v3", "earlier"), ("v1", "earlier")]
    run("remove", "prod").wait()


def test_the_daemon_serves_the_live_version_whatever_becomes_of_a_later_one(run, tmp_path):
    listen = "--listen", f"127.0.0.1:{free_port()}"
    daemon = start(run, *listen)
    add(run, V3, "v0", "--hold").wait()
    assert "Dropped" in run.look("rollback", "prod").wait().err
    add(run, V1, "v1").wait(), add(run, V2, "v2", "--hold").wait()
    daemon.stop(), shutil.rmtree(tmp_path / "v2"), start(run, *listen)
    wait_for(lambda: swarms()["model"]["phase"] == "failed")
    assert read(Path(run.deliver("prod", "copy").wait().result()["path"])) == V1
    run.look("rollback", "prod").wait()
    wait_for(lambda: swarms()["model"]["path"] == str(tmp_path / "v1/model"))
    assert swarms()["model"]["complete"]


def metric(daemon, name):
    (line,) = [
        e for e in get(daemon, "/metrics").splitlines() if e.startswith(f"sncpeer_swarm_{name}")
    ]
    return float(line.split()[1])


def test_with_no_publisher_running_a_rollback_serves_its_old_copy_or_refuses(run, tmp_path):
    flags = "--channel=prod", "--listen", f"127.0.0.1:{free_port()}", "--until=1"
    sources = [make(make(tmp_path / f"v{n}", {}) / "m", v) for n, v in enumerate((V1, V2, V3))]
    for source in sources:
        seeder, channel = run.seed(source, *flags, f"--label={source.parent.name}")
        if source is sources[0]:
            follow(run, channel, "a")
        seeder.wait()
    shutil.rmtree(sources[1])
    run.look("rollback", "prod").fails(2, "no running machine has kept v1")
    run.look("rollback", "prod", "v0").wait()
    assert read(tmp_path / "a") == V1


def test_a_ci_job_with_no_state_holds_and_promotes_and_0_2_sees_only_that(run, release, tmp_path):
    if release.version == "0.1":
        pytest.skip("it has no channels")
    channel = Channel(run, tmp_path)
    first = channel.publish(V1, "--until=3", "--label=v1")
    old = follow(run, channel.id, "old", env=release.env)
    _, off = (channel.follow(name) for name in ("new", "off"))
    first.wait(), off.kill()
    held = channel.publish(V2, "--until=1", "--hold", "--label=v2").wait()
    assert "is new" in first.err and "v2 is held" in held.err
    assert read(tmp_path / "old") == read(tmp_path / "new") == V1
    env = {"SNCPEER_SECRET": "key", "SNCPEER_HOME": str(tmp_path / "ci")}
    run("promote", "models", "--listen", channel.address, env=env).wait()
    wait_for(lambda: read(tmp_path / "old") == read(tmp_path / "new") == V2)
    old.stop()
    last = channel.publish({"weights": b"x"}, "--until=2")
    last.says("removes at least 1 of 2 files")
    assert follow(run, channel.id, "old").result()["channel"] == "models"  # with 0.2's state
    assert "Vanished (1): off" in last.wait().err


def test_one_publisher_with_a_clock_that_is_ahead_stops_no_later_one(run, tmp_path):
    channel = Channel(run, tmp_path)
    script = "import sys, time, sncpeer.cli\nreal = time.time_ns\n"
    script += "time.time_ns = lambda: real() + 86400 * 10**9\nsncpeer.cli.main(sys.argv[4:])"
    first = channel.publish(V1, "--until=1", before=[sys.executable, "-c", script])
    follower = channel.follow("a")
    first.wait()
    for content in (V2, V3):
        channel.publish(content, "--until=1").wait()
        assert read(tmp_path / "a") == content
    assert follower.results(3)[0]["published"] > follower.results(3)[2]["published"]


def test_a_copy_is_judged_by_its_bytes_when_it_is_counted_and_when_it_is_replaced(run, tmp_path):
    channel = Channel(run, tmp_path)
    first = channel.publish(V1, "--until=1")
    follower = channel.follow("a")
    first.wait()
    shutil.rmtree(tmp_path / "a")
    follower.says("the copy was removed")
    channel.publish(V1, "--until=1").wait()
    make(tmp_path / "a/config", b"0")  # which shows only when the copy is hashed
    waiting = channel.publish(V1, "--until=1")
    waiting.says("config was changed")
    shutil.rmtree(tmp_path / "a")
    waiting.wait()
    assert read(tmp_path / "a") == V1
    os.utime(tmp_path / "a/weights", (1, 1)), make(tmp_path / "a/config", b"9")
    waiting = channel.publish(V2, "--until=1")
    follower.says("put it there: config was changed; undo")
    waiting.says("warning: a has failed: ")
    make(tmp_path / "a/config", b"1")
    waiting.wait()
    assert read(tmp_path / "a") == V2


def test_a_version_is_not_swapped_away_under_its_hook(run, tmp_path):
    channel = Channel(run, tmp_path)
    first = channel.publish(V1, "--until=1")
    hook = """--exec=note() { cat a/config >>log; exit; }; trap note TERM
        grep -q 22 a/config || { touch began; while :; do sleep 0.1; done; }; note"""
    channel.follow("a", hook)
    first.wait(), wait_for((tmp_path / "began").exists)
    channel.publish(V2, "--until=1", "--healthy").wait()
    assert read(tmp_path / "log") == b"122"


def test_what_a_publisher_may_not_have_meant_is_said(run, tmp_path):
    start(run)
    channel = add(run, V1, "v1").wait().line()
    emptied = add(run, {}, "v2").wait().err
    assert "is empty" in emptied and "removes 2 of 2 files (4.0 MiB): config, weights" in emptied
    assert "if you meant one of prod" in run("add", "v1/model", "--channel=prdo").wait().err
    make(tmp_path / "prod.id", channel.encode())
    run("add", "prod.id", "--as=x").fails(2, "write @prod.id")
    run.look("versions", "pord").fails(2, "one of the channels prdo, prod")
    run.look("seed", "v1", "--hold").fails(2, "--channel")
    run("add", "v1", "--channel=prod", "--label=a\nb").fails(2, "cannot name a version")
    run.look("seed", "v1", "--healthy").fails(2, "--until")


def test_a_version_that_is_added_while_the_daemon_starts_is_published(run, tmp_path):
    listen, source = ("--listen", f"127.0.0.1:{free_port()}"), make(tmp_path / "model", {})
    for number in range(5):
        make(source / "config", b"%d" % number)
        daemon = run("daemon", *listen)
        channel = sncpeer.publish(source, "prod")
        result = sncpeer.fetch_blocking(
            channel,
            as_path=tmp_path / "copy",
            timeout=20,
            options=sncpeer.Options(listen=LOOPBACK[1]),
        )
        assert read(result.path) == {"config": b"%d" % number}
        assert "does not answer" not in daemon.stop().err


def test_a_loop_over_versions_counts_as_the_hook(run, tmp_path):
    start(run)
    channel = sncpeer.publish(make(tmp_path / "v1", V1), "prod", label="v1")
    options = sncpeer.Options(listen=LOOPBACK[1], name="server")
    for is_restart in (False, True):
        seen = []
        for version in sncpeer.follow(channel, tmp_path / "copy", options=options):
            seen.append((version.label, read(version.path)))
            wait_for(lambda: states(run, "prod").get("server", {}).get("hook") == "running")
            if version.label == "v2":
                break
            sncpeer.publish(make(tmp_path / "v2", V2), "prod", label="v2")
        assert seen == [("v1", V1), ("v2", V2)][is_restart:]
    with pytest.raises(sncpeer.UsageError, match="not a swarm id"):
        next(sncpeer.follow("nonsense"))


def test_an_image_that_is_mostly_zeros_fits_a_disk_that_is_smaller(run, tmp_path):
    mount = f"mount -t tmpfs -o size=4m tmpfs {make(tmp_path / 'disk', {})}"
    before = "unshare", "--map-root-user", "--mount", "sh", "-c", f'{mount} && exec "$@"', "sh"
    if subprocess.run([*before, "true"]).returncode:
        pytest.skip("these mounts are not permitted here")
    for page, code in ((b"x" + bytes(262_143), 0), (b"x" * 262_144, 4)):
        _, swarm_id = run.seed(make(tmp_path / "image", page * 64))
        fetcher = run.fetch(swarm_id, "disk", before=before).wait(code)
        assert ("not enough space" in fetcher.err) == bool(code)
