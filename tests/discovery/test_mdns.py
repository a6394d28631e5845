"""Multicast reaches whatever is near, so all of this runs in network namespaces made for it."""

import asyncio
import logging
import os
import subprocess
import sys

import pytest
import uvloop

from sncpeer.discovery import mdns
from sncpeer.protocol.address import Address
from tests.discovery.helpers import KEY, in_namespace, need_ipv6, python_calling, running, until

CABLE = "ip link add near type veth peer name far"


def configure(device, host):
    address = f"{host}/64 nodad" if ":" in host else f"{host}/24"
    subprocess.run(f"ip addr add {address} dev {device}".split(), check=True)
    subprocess.run(f"ip link set {device} up".split(), check=True)


def far_host(host):
    print(flush=True)  # our namespace exists, so the cable can be moved into it
    sys.stdin.readline()
    configure("far", host)

    async def serve():
        ours = mdns.browse(KEY, [Address(host, 2), Address(host, 3), Address("a.test", 4)], id)
        async with running(ours, mdns.browse(bytes(20), [Address(host, 5)], id)):
            await asyncio.to_thread(sys.stdin.read)

    asyncio.run(serve())


def near_host(near, far, one_socket):
    mdns._ONE_SOCKET_HEARS_BOTH = one_socket

    async def look():
        found = set()
        async with running(mdns.browse(KEY, [Address(near, 1)], found.add)):
            await until(lambda: len(found) >= 2)
        print(*sorted(found), end="")

    command = ["unshare", "--net", *python_calling(far_host, far)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        subprocess.run(f"ip link set far netns {other.pid}".split(), check=True)
        configure("near", near)
        os.write(other.stdin.fileno(), b"\n")
        uvloop.run(look())


@pytest.mark.parametrize("hosts", [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")], ids="46")
@pytest.mark.parametrize("one_socket", [True, False], ids=["linux", "macos"])
def test_two_hosts_find_their_own_swarm_only(hosts, one_socket):
    if ":" in hosts[0]:
        need_ipv6()
    expected = f"{Address(hosts[1], 2)} {Address(hosts[1], 3)}"
    assert in_namespace(CABLE, near_host, *hosts, one_socket) == expected


def one_process():
    async def scenario():
        found, before = [set(), set()], len(os.listdir("/dev/fd"))
        ways = [mdns.browse(KEY, [Address("10.0.0.1", i + 1)], found[i].add) for i in (0, 1)]
        async with running(*ways):
            await until(lambda: all(found))
            assert len(mdns._responders._things) == 1
        assert found == [{("10.0.0.1", 2)}, {("10.0.0.1", 1)}]
        await until(lambda: len(os.listdir("/dev/fd")) == before)
        await until(lambda: len(asyncio.all_tasks()) == 1)

    configure("near", "10.0.0.1")
    asyncio.run(scenario())
    print("clean", end="")


def test_swarms_share_one_responder_and_leave_nothing_open():
    assert in_namespace(f"{CABLE}; ip link set far up", one_process) == "clean"


def no_network():
    async def scenario():
        async with running(mdns.browse(KEY, [], id)):
            await until(lambda: records)

    records, logger = [], logging.getLogger("sncpeer.discovery")
    logger.setLevel(logging.INFO)
    logger.addFilter(records.append)
    asyncio.run(scenario())
    print(records[0].msg)


def test_no_network_at_all_is_only_logged():
    setup = "ip addr flush dev lo; ip link set lo down"
    assert "not available" in in_namespace(setup, no_network)
