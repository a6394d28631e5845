"""Time that is not the network's fault, and messages that blame the right party."""

import asyncio
import math
import signal
import socket
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

from sncpeer.node.clock import Clock
from sncpeer.node.transfer.progress import is_timed_out
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.sim.swarm_network import Machine
from tests.processes import digest, free_port, make_file, wait_for
from tests.storage.helpers import flip, make
from tests.swarm.world import World

MIB = 1 << 20


def test_time_spent_frozen_is_not_on_the_clock():
    async def main():
        clock, time = Clock(), asyncio.get_running_loop().time()
        clock._loop = SimpleNamespace(time=lambda: time)
        start = clock.now()
        time += 1
        assert clock.now() - start == pytest.approx(1)
        time += 3600
        assert clock.now() - start == pytest.approx(1.5)

    asyncio.run(main())


def test_a_fetcher_that_was_frozen_until_its_link_was_given_up_goes_on(run, shim, tmp_path):
    source, outage = make_file(make(tmp_path / "disk", {}) / "source", MIB), tmp_path / "outage"
    seeder, swarm_id = run.seed(source, "--log-level=debug", env=shim(source.parent, outage=outage))
    outage.write_text("0")  # which keeps the fetch from ending before it is frozen
    fetcher = run.fetch(swarm_id, "copy")
    wait_for(lambda: any(tmp_path.glob("copy.sncpart/*")))
    fetcher.popen.send_signal(signal.SIGSTOP)
    seeder.says("no answer")
    outage.unlink()
    fetcher.popen.send_signal(signal.SIGCONT)
    assert digest(fetcher.wait().result()["path"]) == digest(source)


def test_fetchers_hear_that_the_seeders_disk_hangs(run, shim, tmp_path):
    source, outage = make_file(make(tmp_path / "disk", {}) / "source", MIB), tmp_path / "outage"
    _, swarm_id = run.seed(source, env=shim(source.parent, outage=outage))
    outage.write_text("0")
    fetcher = run.fetch(swarm_id, "copy")
    fetcher.says("the sender's disk does not answer")
    outage.unlink()
    assert digest(fetcher.wait().result()["path"]) == digest(source)


@pytest.mark.parametrize(
    ("hung_at", "timeout", "is_over"),
    [(-math.inf, 60, True), (99, 60, False), (30, 60, True), (99, 49, True)],
)
def test_a_sender_whose_disk_hangs_gets_twice_the_timeout_at_most(hung_at, timeout, is_over):
    peer = SimpleNamespace(gained_at=0, verified_at=0, polluted_at=None, hung_at=hung_at)
    session = SimpleNamespace(peer=peer, driver=SimpleNamespace(now=lambda: 100))
    assert is_timed_out(session, timeout) == is_over


@pytest.mark.parametrize("whose", ["sender", "own"])
def test_a_fetch_gives_up_on_a_disk_that_hangs_for_good(run, shim, tmp_path, whose):
    disks = {name: make(tmp_path / name, {}) for name in ("sender", "own")}
    env = shim(disks[whose], outage=tmp_path / "outage")
    _, swarm_id = run.seed(make_file(disks["sender"] / "source", MIB), env=env)
    (tmp_path / "outage").write_text("0")
    fetcher = run.fetch(swarm_id, disks["own"], "--timeout=4", env=env)
    assert "disk" in fetcher.wait(3 if whose == "sender" else 4).err


def test_waiting_for_our_own_disk_is_no_stall():
    class Stuck(Machine):
        def write(self, *_):
            pass

    world = World(segments=8)
    machine = world.add(world.add(holder=True), kind=Stuck)
    world.run(100)
    assert machine.peer.gained_at == 100
    assert 0 < machine.peer.verified_at < 50


def test_fetchers_hear_that_the_source_was_changed(run, tmp_path):
    source = make_file(tmp_path / "source", MIB)
    seeder, swarm_id = run.seed(source)
    flip(source, 5)
    run.fetch(swarm_id, "copy", "--timeout=4").fails(3, "its copy was changed", "sender's log")
    seeder.wait(5)


def test_an_address_that_nobody_answers_at_is_blamed_with_the_flags_that_mend_it(run, tmp_path):
    _, swarm_id = run.seed(make_file(tmp_path / "source", 9), "--advertise", "127.0.0.1:9")
    run.fetch(swarm_id, "copy", "--timeout=1").fails(3, "127.0.0.1:9", "--peer", "--advertise")


@pytest.fixture
def flaky():
    """A relay on loopback that breaks each connection once it has carried 100 kB back."""
    inner, connections = free_port(), []

    def pump(one, other, budget):
        with suppress(OSError), one, other:
            while budget > 0 and (data := one.recv(min(budget, 1 << 14))):
                other.sendall(data)
                budget -= len(data)
            other.shutdown(socket.SHUT_RDWR)

    def serve():
        with suppress(OSError):
            while len(connections) < 100:
                outside = router.accept()[0]
                inside = socket.create_connection(("127.0.0.1", inner))
                connections.append(outside)
                for way in ((outside, inside, 100_000), (inside, outside, 100_000)):
                    threading.Thread(target=pump, args=way, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as router:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{inner}", f"127.0.0.1:{router.getsockname()[1]}", connections
        router.shutdown(socket.SHUT_RDWR)


def test_a_manifest_arrives_over_links_that_each_break_before_its_end(run, flaky, tmp_path):
    inner, outer, connections = flaky
    folder = make(tmp_path / "folder", {f"{i:0200}": b"" for i in range(1500)})
    _, swarm_id = run.seed(folder, "--listen", inner, "--advertise", outer)
    assert SwarmId.parse(swarm_id).manifest_bytes > 300_000
    run.fetch(swarm_id, "copy").wait()
    assert len(list((tmp_path / "copy").iterdir())) == 1500
    assert 3 < len(connections) < 12
