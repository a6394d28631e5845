import asyncio
import socket
import threading

from sncpeer.discovery import dns
from sncpeer.protocol.address import Address
from tests.discovery.helpers import running, until


def test_addresses_and_the_systems_own_name(run):
    assert run(dns.resolve(Address("::1", 7))) == [Address("::1", 7)]
    assert Address("127.0.0.1", 7) in run(dns.resolve(Address("localhost", 7)))


def test_a_name_is_followed_as_it_appears_and_changes(run, monkeypatch, caplog):
    answers, found = [None, None, ["10.0.0.1", "10.0.0.2"]], []

    def resolver(*_, **__):
        hosts = answers.pop(0) if answers else ["fd00::3"]
        if hosts is None:
            raise socket.gaierror
        return [(0, 0, 0, "", (host, 0)) for host in hosts]

    async def scenario():
        async with running(dns.watch_name(Address("peers.test", 7), found.append)):
            await until(lambda: len(found) >= 3)

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    monkeypatch.setattr(dns, "_FIRST_PAUSE", 0.001)
    run(scenario())
    assert found[:3] == [("10.0.0.1", 7), ("10.0.0.2", 7), ("fd00::3", 7)]
    assert [record.host for record in caplog.records] == ["peers.test"]


def test_a_dead_resolver_costs_one_thread_and_holds_up_nothing(monkeypatch):
    release, threads = threading.Event(), []

    def resolver(*_, **__):
        threads.append(threading.current_thread())
        release.wait()
        return []

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    monkeypatch.setattr(dns, "_TIMEOUT", 0.01)
    try:
        assert [asyncio.run(dns.resolve(Address("dead.test", 7))) for _ in range(3)] == [[]] * 3
        asyncio.run(until(lambda: threads))
    finally:
        release.set()
    assert [thread.daemon for thread in threads] == [True]
    threads[0].join()
