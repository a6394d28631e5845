"""What a real tracker will not do on request: lose packets, send strays, and speak IPv6."""

import asyncio
import ipaddress
from contextlib import closing
from urllib.parse import urlsplit

from sncpeer.discovery import tracker, tracker_udp
from sncpeer.discovery.tracker_udp import UdpTransport
from sncpeer.protocol.address import Address
from tests.discovery.helpers import KEY, need_ipv6, running, until


class Tracker(asyncio.DatagramProtocol):
    def __init__(self, peer, warnings):
        self.peer, self.warnings, self.requests = peer, warnings, []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, sender):
        self.requests.append(data)
        if len(self.requests) in self.warnings:
            return
        header, packed = data[8:16], ipaddress.ip_address(self.peer).packed
        body = b"conn-id!" if len(data) == 16 else (1800).to_bytes(4) + bytes(8) + packed + b"\0\7"
        for reply in (b"", header[:4] + b"else" + bytes(30), header + b"short", header + body):
            self.transport.sendto(reply, sender)


async def requests_until_found(host, peer, warnings=()):
    transport, server = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: Tracker(peer, warnings), local_addr=(host, 0)
    )
    url, found = f"udp://{Address(host, transport.get_extra_info('sockname')[1])}/a?b", []
    with closing(transport):
        way = tracker.announce(url, KEY, 9, found.append, complete=bool, source_host=None)
        async with running(way):
            await until(lambda: found)
            requests = list(server.requests)
    assert found == [Address(peer, 7)]
    return requests


def test_the_time_outs_are_the_beps():
    transport = UdpTransport(urlsplit("udp://a.test:1"), None)
    assert [transport.retry_seconds(n) for n in (0, 1, 2, 8, 9)] == [15, 30, 60, 3840, 3840]


def test_lost_requests_are_sent_again_under_the_same_connection_id(run, monkeypatch):
    monkeypatch.setattr(tracker_udp, "_FIRST_TIMEOUT", 0.03)
    requests = run(requests_until_found("127.0.0.1", "192.0.2.1", warnings={1, 3}))
    connects = [request for request in requests if len(request) == 16]
    assert len(requests) >= 4
    assert requests[: len(connects)] == connects
    assert requests[-1].startswith(b"conn-id!")
    assert requests[-1][96:] == b"\0\x09\2\4/a?b"


def test_an_expired_connection_id_is_asked_for_again(monkeypatch):
    monkeypatch.setattr(tracker_udp, "_FIRST_TIMEOUT", 0.03)
    monkeypatch.setattr(tracker_udp, "_CONNECTION_SECONDS", 0)
    requests = asyncio.run(requests_until_found("127.0.0.1", "192.0.2.1", warnings={2}))
    assert len(requests) >= 4
    assert len(requests[-2]) == 16


def test_ipv6_peers_have_the_longer_stride(run):
    need_ipv6()
    assert run(requests_until_found("::1", "2001:db8::1"))[-1][16:36] == KEY
