"""Whole transfers on awkward networks, and by each way of finding peers alone.

Whatever uses default addresses or multicast runs in network namespaces made for it.
"""

import os
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

import pytest

from sncpeer.protocol.keys import discovery_key
from sncpeer.protocol.swarm_id import SwarmId
from tests.discovery.helpers import need_ipv6
from tests.discovery.test_tracker import opentracker
from tests.processes import digest, free_port, make_file

DEAD = ("--advertise", "127.0.0.1:9")


class Machine:
    """A network namespace, and a mount namespace, which last while a process holds them."""

    def __init__(self):
        hold = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec cat"]
        self.holder = subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self.holder.stdout.readline():
            pytest.skip("network namespaces need root")
        self.enter = ("nsenter", "--target", str(self.holder.pid), "--net", "--mount", "--wd=.")
        self.do("ip link set lo up")

    def do(self, commands):
        subprocess.run([*self.enter, "sh", "-ec", commands], check=True)

    def plug(self, other, device, ours, theirs):
        self.do(f"ip link add {device} type veth peer name {device} netns {other.holder.pid}")
        for machine, host in ((self, ours), (other, theirs)):
            prefix = "64 nodad" if ":" in host else "24"
            machine.do(f"ip addr add {host}/{prefix} dev {device}; ip link set {device} up")


@pytest.fixture
def machines():
    if sys.platform != "linux":
        pytest.skip("network namespaces need Linux")
    pair = Machine(), Machine()
    yield pair
    for machine in pair:
        machine.holder.communicate()


@pytest.fixture
def source(tmp_path):
    return make_file(tmp_path / "source", 3 << 20)


def seed(run, machine, source, *arguments):
    return run("seed", source, *arguments, before=machine.enter)


def fetch(run, machine, swarm_id, source, *arguments, name="copy"):
    process = run("fetch", swarm_id, "-o", name, "--json", *arguments, before=machine.enter)
    assert digest(process.result()["path"]) == digest(source)
    return process


def test_mdns_finds_an_origin_that_has_moved(run, machines, source):
    near, far = machines
    near.plug(far, "eth0", "10.0.0.1", "10.0.0.2")
    first = seed(run, far, source, "--advertise", "10.0.0.3:7420")
    swarm_id = first.line()
    first.stop()
    seed(run, far, source).line()
    run("fetch", swarm_id, "--no-mdns", "--timeout=2", "-o", "x", before=near.enter).fails(3)
    fetch(run, near, swarm_id, source).wait()


@pytest.mark.parametrize("network", ["IPv6 only", "IPv6 off"])
def test_one_family_is_enough(run, machines, source, network):
    near, far = machines
    if network == "IPv6 only":
        need_ipv6()
        near.plug(far, "eth0", "fd00::1", "fd00::2")
    else:
        for machine in machines:
            machine.do("for f in /proc/sys/net/ipv6/conf/*/disable_ipv6; do echo 1 >$f; done")
        near.plug(far, "eth0", "10.0.0.1", "10.0.0.2")
    swarm_id = seed(run, far, source).line()
    expected = "[fd00::2]:7420" if network == "IPv6 only" else "10.0.0.2:7420"
    assert list(map(str, SwarmId.parse(swarm_id).addresses)) == [expected]
    fetch(run, near, swarm_id, source, "--no-mdns").wait()


def test_a_dead_first_address_is_not_waited_for(run, machines, source):
    near, far = machines
    near.plug(far, "eth0", "10.0.0.1", "10.0.0.2")
    near.plug(far, "eth1", "10.0.1.1", "10.0.1.2")
    swarm_id = seed(run, far, source, "--no-mdns").line()
    first, _ = SwarmId.parse(swarm_id).addresses
    # Packets to it vanish, so that dial outlasts the time-out.
    near.do(f"ip neigh replace {first.host} lladdr 02:00:00:00:00:01 dev eth{first.host[5]}")
    fetch(run, near, swarm_id, source, "--no-mdns", "--timeout=8").wait()


def test_peers_on_one_host_share_the_default_ports(run, machines, source):
    machine, _ = machines
    first = seed(run, machine, source)
    swarm_id = first.line()
    first.stop()
    early = run("fetch", swarm_id, "-o", "early", "--json", before=machine.enter)
    early.says("waiting")
    assert seed(run, machine, source).line() == swarm_id
    fetch(run, machine, swarm_id, source).wait()
    assert digest(early.result()["path"]) == digest(source)


def test_a_name_is_looked_up_again_and_all_its_addresses_are_used(run, machines, source, tmp_path):
    machine, _ = machines
    (hosts := tmp_path / "hosts").write_text("127.0.0.5 peers.test\n")
    machine.do(f"mount --bind {hosts} /etc/hosts")
    swarm_id = seed(run, machine, source, "--listen", "127.0.0.7:7420", *DEAD).line()
    arguments = ("--peer", "peers.test:7420", "--listen", "127.0.0.1:0", "--json", "-o", "copy")
    fetcher = run("fetch", swarm_id, *arguments, before=machine.enter, env={"RESOLV_MULTI": "on"})
    fetcher.says("waiting")
    hosts.write_text("".join(f"127.0.0.{n} peers.test\n" for n in (5, 6, 7, 8)))
    assert digest(fetcher.result()["path"]) == digest(source)


@pytest.mark.parametrize("scheme", ["http", "udp"])
def test_a_tracker_named_in_the_id_finds_the_origin(run, source, scheme):
    first, swarm_id = run.seed(source, *DEAD)
    first.stop()
    with opentracker(discovery_key(SwarmId.parse(swarm_id).secret)) as port:
        tracker = ("--tracker", f"{scheme}://127.0.0.1:{port}/announce")
        first, swarm_id = run.seed(source, *DEAD, *tracker)
        first.stop()
        run.seed(source, *tracker)
        assert digest(run.fetch(swarm_id, "copy").wait().result()["path"]) == digest(source)


def test_a_private_dht_finds_the_origin(run, source):
    from tests.discovery.test_dht import private_dht

    _nodes, entry = private_dht("127.0.0.1", "127.0.0.1", "127.0.0.1")
    first, swarm_id = run.seed(source, *DEAD)
    first.stop()
    dht = ("--dht", "--dht-node", entry)
    run.seed(source, "--listen", "127.0.0.2:0", *dht)
    fetcher = run.fetch(swarm_id, "copy", "--listen", "127.0.0.3:0", *dht)
    assert digest(fetcher.wait().result()["path"]) == digest(source)


def test_a_mapped_port_works_with_advertise(run, source):
    def pump(one, other):
        with suppress(OSError):
            while data := one.recv(1 << 16):
                other.sendall(data)
                carried.append(len(data))
            other.shutdown(socket.SHUT_WR)

    def forward(router):
        with suppress(OSError), ExitStack() as stack:
            while True:
                outside = stack.enter_context(router.accept()[0])
                inside = stack.enter_context(socket.create_connection(("127.0.0.1", inner)))
                for ends in ((inside, outside), (outside, inside)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    inner, carried = free_port(), []
    with socket.create_server(("127.0.0.1", 0)) as router:
        outer = f"127.0.0.1:{router.getsockname()[1]}"
        _, swarm_id = run.seed(source, "--listen", f"127.0.0.1:{inner}", "--advertise", outer)
        fetcher = run.fetch(swarm_id, "copy")
        threading.Thread(target=forward, args=(router,), daemon=True).start()
        assert digest(fetcher.wait().result()["path"]) == digest(source)
        router.shutdown(socket.SHUT_RDWR)
    assert sum(carried) > os.path.getsize(source)
