"""Seeing who has finished, channels and hooks, between real processes."""

import json
import os
import shutil
import signal
from pathlib import Path

from rich.cells import cell_len

from sncpeer.cli.display import fleet_table
from sncpeer.node.rollout.fleet_view import Fleet, PeerStatus
from tests.processes import free_port, make_file, wait_for
from tests.storage.helpers import make, noise, read

MIB = 1 << 20


def states(run, swarm_id, *arguments):
    fleet = run.look("peers", swarm_id, "--json", *arguments).wait().result()
    return {peer["name"]: peer for peer in fleet["peers"]}


def test_seed_and_peers_wait_for_so_many_and_tell_who_did_what(run, tmp_path):
    seeder, swarm_id = run.seed(make_file(tmp_path / "source", 2 * MIB), "--until=2")
    waiter = run.look("peers", swarm_id, "--until=2", "--json")
    slow = run.fetch(swarm_id, "slow", "--name=slow [red]", "--download-limit=8kB")
    run.fetch(swarm_id, make(tmp_path / "taken", b"x"), "--name=blocked").fails(4)
    run.fetch(swarm_id, "mute", "--name=mute", "--no-feedback", "--linger=0").wait()
    for _ in range(2):  # the same fetch again is still one peer
        run.fetch(swarm_id, "first", "--name=first", "--zone=eu", "--linger=0").wait()
    wait_for(lambda: "slow [red]" in states(run, swarm_id))
    late = run.look("peers", swarm_id, "--until=4", "--timeout=2").wait(3)
    assert all(word in late.err for word in ("slow [red]", "blocked (failed)", "1 not heard of"))
    assert late.out.splitlines()[1].startswith("blocked") and "exists and is different" in late.out
    slow.kill()
    wait_for(lambda: states(run, swarm_id)["slow [red]"]["state"] == "vanished")
    assert seeder.popen.poll() is None and waiter.popen.poll() is None
    run.fetch(swarm_id, "second", "--linger=0").wait()
    fleet = waiter.wait().result()
    assert fleet["finished"] == 2 and len(fleet["peers"]) == 4
    assert [peer["zone"] for peer in fleet["peers"] if peer["name"] == "first"] == ["eu"]
    for words in ("Finished (2): ", "Vanished (1): slow [red]", "Failed: blocked", "copies"):
        assert words in seeder.wait().err


def test_being_stopped_before_enough_have_finished_is_no_success(run, tmp_path):
    seeder, swarm_id = run.seed(make(tmp_path / "source", b"x"), "--until=1")
    seeder.stop(code=143)
    run.look("peers", swarm_id, "--timeout=1").fails(3, "cannot reach")


def test_the_table_fits_the_terminal_whatever_the_fleet():
    def peer(number):
        return PeerStatus(
            name=f"{'節点' * 20}-{number}",
            zone="z" * 64,
            version=1,
            state="fetching",
            done=number,
            total=5000,
            rate=10**12,
            reason="why " * 50,
            hook="running",
        )

    lines = fleet_table.table(
        Fleet(version=2, finished=0, peers=tuple(map(peer, range(5000)))), 80, 14
    )
    assert len(lines) == 14 and max(map(cell_len, lines)) <= 80
    assert "-11 " in lines[12] and lines[13].startswith("and 4,988 more")


class Channel:
    """Each machine has a state folder of its own, and the publisher a new one each time."""

    def __init__(self, run, tmp_path):
        self._run, self._folder, self._count = run, tmp_path, 0
        self.address = f"127.0.0.1:{free_port()}"

    def publish(self, content, *arguments, **options):
        self._count += 1
        source = make(make(self._folder / f"v{self._count}", {}) / "model", content)
        env = {"SNCPEER_SECRET": "key", "SNCPEER_HOME": str(source.parent / "home")}
        flags = "--channel=models", "--listen", self.address, *arguments
        self.publisher, self.id = self._run.seed(source, *flags, env=env, **options)
        return self.publisher

    def follow(self, name, *arguments):
        env = {"SNCPEER_HOME": str(self._folder / f"home-{name}")}
        return self._run.deliver(self.id, name, "--follow", f"--name={name}", *arguments, env=env)


V1 = {"config": b"1", "weights": noise(4 * MIB, 1)}
V2 = V1 | {"config": b"22"}
LOG = 'echo "$SNCPEER_VERSION $(cat "$SNCPEER_PATH/config")" >>"$SNCPEER_PATH.log"'


def logged(path):
    return [line.split()[1] for line in path.read_text().splitlines()] if path.exists() else []


def test_followers_take_each_version_and_one_that_was_away_catches_up_from_them(run, tmp_path):
    channel = Channel(run, tmp_path)
    first, first_id = channel.publish(V1, "--until=3"), channel.id
    a, b, away = (channel.follow(name, "--exec", LOG) for name in ("a", "b", "$(away)"))
    first.wait()
    wait_for(lambda: logged(tmp_path / "$(away).log"))
    (contacts,) = tmp_path.glob("home-$*/channels/*/peers.json")
    wait_for(lambda: len(json.loads(contacts.read_text())) > 1)
    wait_for(lambda: not list(tmp_path.glob("home-$*/outputs/*/owed-*")))
    away.kill()

    channel.publish(V2, "--until=2").wait()
    assert channel.id == first_id and read(tmp_path / "a") == read(tmp_path / "b") == V2
    old, new = a.results(2)
    assert new["version"] > old["version"] and new["reused_bytes"] > 3 * MIB
    away = channel.follow("$(away)", "--exec", LOG)
    wait_for(lambda: logged(tmp_path / "$(away).log") == ["1", "22"])
    assert read(tmp_path / "$(away)") == V2

    channel.publish(V1)  # to go back
    run.look("peers", channel.id, "--until=3", "--timeout=60").wait()
    assert run.look("info", channel.id, "--json").wait().result()["bytes"] == 4 * MIB + 1
    assert read(Path(run.fetch(channel.id, "once").wait().result()["path"])) == V1
    wait_for(lambda: logged(tmp_path / "a.log") == logged(tmp_path / "b.log") == ["1", "22", "1"])
    for follower in (a, b, away):
        follower.stop()


def test_a_restart_neither_goes_back_nor_needs_anybody(run, tmp_path):
    channel, port = Channel(run, tmp_path), f"127.0.0.1:{free_port()}"
    first = channel.publish(V1, "--until=2")
    stale, fresh = channel.follow("stale"), channel.follow("fresh")
    first.wait(), stale.stop()
    channel.publish(V2, "--until=1").wait(), fresh.stop()
    shutil.rmtree(tmp_path / "fresh")
    stale = channel.follow("stale", "--listen", port)
    assert stale.result()["received_bytes"] == 0
    fresh = channel.follow("fresh", "--peer", port)
    fresh.says("waiting")  # for the second version, which nobody here has
    assert not (tmp_path / "fresh").exists() and read(tmp_path / "stale") == V1


def test_a_version_that_comes_in_mid_fetch_keeps_what_it_can(run, tmp_path):
    channel = Channel(run, tmp_path)
    first = channel.publish(V1, "--upload-limit=1MB")
    follower = channel.follow("a", "--exec", LOG)
    stored = lambda: sum(f.stat().st_blocks for f in tmp_path.glob("a.sncpart/v2-*/weights"))  # noqa: E731
    wait_for(lambda: stored() * 512 > 1.4 * MIB)
    first.kill()
    channel.publish(V2)
    assert follower.result()["received_bytes"] < 3.6 * MIB and read(tmp_path / "a") == V2
    wait_for(lambda: logged(tmp_path / "a.log") == ["22"])


def test_a_follower_leaves_alone_what_it_did_not_put_there(run, tmp_path):
    channel = Channel(run, tmp_path)
    first = channel.publish(V1, "--until=2")
    make(tmp_path / "mine", {"precious": b"x"}), make(tmp_path / "forced", {"old": b"x"})
    channel.follow("mine").fails(4, "not put there by this channel", "--force")
    edited, forced = channel.follow("edited"), channel.follow("forced", "--force")
    first.wait()
    notes = make(tmp_path / "edited/notes", b"mine")
    channel.publish(V2)
    edited.says("has changed since")
    wait_for(lambda: states(run, channel.id).get("edited", {}).get("state") == "failed")
    edited.stop()
    (edited := channel.follow("edited")).says("has changed since")
    notes.unlink()
    edited.results(1), forced.results(2)
    assert read(tmp_path / "edited") == read(tmp_path / "forced") == V2


def test_a_publisher_gives_way_to_a_later_one(run, tmp_path):
    env = {"SNCPEER_SECRET": "key"}
    port = f"127.0.0.1:{free_port()}"
    flags = "--channel=c", "--listen", port, "--until=1"
    old, _ = run.seed(make(tmp_path / "1", b"1"), *flags, env=env)
    old.popen.send_signal(signal.SIGSTOP)
    _, channel = run.seed(make(tmp_path / "2", b"2"), "--channel=c", "--peer", port, env=env)
    run.deliver(channel, "out", "--follow").result()
    old.popen.send_signal(signal.SIGCONT)  # and hears of a finish that is not of its version
    assert "has a later version" in old.wait(2).err


def test_a_hook_that_fails_or_hangs_is_reported_and_undoes_nothing(run, tmp_path):
    _, swarm_id = run.seed(make(tmp_path / "source", b"x"))
    hanging = run.deliver(
        swarm_id, "h", "--name=h", "--timeout=3", "--exec=sleep 100 & echo $! >pid; wait"
    )
    failing = run.deliver(swarm_id, "f", "--name=f", "--exec=echo noise; exit 7")
    assert "failed with exit code 7" in failing.wait(6).err and "noise" in failing.err
    assert json.loads(failing.out)["bytes"] == 1
    assert "hung" in hanging.wait(6).err
    status = Path(f"/proc/{(tmp_path / 'pid').read_text().strip()}/stat")
    wait_for(lambda: not status.exists() or ") Z " in status.read_text())
    seen = states(run, swarm_id)
    assert [(seen[n]["state"], seen[n]["hook"][:4]) for n in "fh"] == [
        ("done", "fail"),
        ("done", "hung"),
    ]
    assert read(tmp_path / "f") == read(tmp_path / "h") == b"x"


def test_a_crash_before_the_hook_has_succeeded_does_not_lose_it(run, tmp_path):
    seeder, swarm_id = run.seed(make(tmp_path / "source", b"x"))
    run.deliver(swarm_id, "out", "--exec=kill -9 $PPID").wait(-9)
    assert read(tmp_path / "out") == b"x"
    seeder.stop()
    run.deliver(swarm_id, "out", "--exec=kill $PPID; sleep 100").wait(143)
    run.deliver(swarm_id, "out", "--exec=echo ran >>log").wait()
    _, swarm_id = run.seed(tmp_path / "source")
    run.deliver(swarm_id, "out", "--exec=echo ran >>log").wait()
    assert (tmp_path / "log").read_text() == "ran\n"
    assert os.listdir(Path(os.environ["SNCPEER_HOME"], "outputs")) == []
