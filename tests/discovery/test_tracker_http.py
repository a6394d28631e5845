import asyncio
import ipaddress
import random
from urllib.parse import parse_qs, urlsplit

import pytest

from sncpeer import limits
from sncpeer.discovery import tracker, tracker_http
from sncpeer.discovery.tracker_http import parse_reply
from sncpeer.discovery.tracker_messages import Reply, TrackerError
from sncpeer.protocol.address import Address
from tests.certificates import server_tls
from tests.discovery.helpers import KEY, need_ipv6, running, until

PEER = Address("192.0.2.1", 7)
BODY = b"d8:intervali1800e5:peers6:\xc0\0\2\1\0\7e"
GOOD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (
    len(BODY),
    BODY,
)


async def requests_until(
    done, replies, found, host="127.0.0.1", form="http://{}/a", tls=None, lonely=bool
):
    requests = []

    async def answer(reader, writer):
        requests.append((await reader.readuntil(b"\r\n\r\n")).decode())
        writer.write(replies.pop(0) if replies else GOOD)
        writer.close()

    async with await asyncio.start_server(answer, host, 0, ssl=tls) as server:
        url = form.format(Address(host, server.sockets[0].getsockname()[1]))
        way = tracker.announce(
            url, KEY, 9, found.append, complete=bool, source_host=None, lonely=lonely
        )
        async with running(way):
            await until(done)
    return requests


def fields(request):
    return parse_qs(urlsplit(request.split()[1]).query, encoding="latin-1")


def test_every_kind_of_bad_reply_is_retried(run, monkeypatch):
    monkeypatch.setattr(tracker_http, "_FIRST_RETRY", 0.001)
    ok, found = b"HTTP/1.0 200 OK\r\n\r\n", []
    bad = [b"", b"junk\r\n\r\n", GOOD.replace(b"200", b"503"), ok + b"<html>", GOOD[:-9]]
    bad.append(ok + BODY + bytes(limits.MAX_TRACKER_REPLY_BYTES))
    requests = run(requests_until(lambda: found, bad, found, form="http://u:p@{}/a?pass=1"))
    assert found == [PEER]
    assert [fields(request)["event"] for request in requests[:7]] == [["started"]] * 7
    assert fields(requests[0])["info_hash"] == [KEY.decode("latin-1")]
    assert fields(requests[0])["pass"] == ["1"]
    assert "Authorization: Basic dTpw\r\n" in requests[0]


def test_it_announces_again_after_the_interval_over_ipv6(monkeypatch):
    need_ipv6()
    monkeypatch.setattr(tracker, "_SHORTEST_INTERVAL", 0.01)
    found, replies = [], [GOOD.replace(b"i1800e", b"i-100e")]
    requests = asyncio.run(requests_until(lambda: len(found) == 2, replies, found, host="::1"))
    assert [fields(request).get("event") for request in requests[:2]] == [["started"], None]


def test_a_refusal_is_passed_on_whatever_the_status(caplog):
    refusal = b"HTTP/1.0 403 Forbidden\r\n\r\nd14:failure reason11:unknown keye"
    asyncio.run(requests_until(lambda: caplog.records, [refusal], []))
    assert caplog.records[0].reason == "it refused: unknown key"


def test_a_lonely_peer_asks_again_early_unless_the_tracker_forbids_it(monkeypatch):
    monkeypatch.setattr(tracker, "_FIRST_EARLY_INTERVAL", 0.001)
    monkeypatch.setattr(tracker, "_POLL_SECONDS", 0.001)
    strict = b"HTTP/1.0 200 OK\r\n\r\n" + BODY.replace(b"5:peers", b"12:min intervali900e5:peers")
    eager, content, forbidden = [], [], []

    async def scenario():
        def done():
            return len(eager) >= 6 and content and forbidden

        await asyncio.gather(
            requests_until(done, [], eager, lonely=lambda: True),
            requests_until(done, [], content),
            requests_until(done, [strict], forbidden, lonely=lambda: True),
        )

    asyncio.run(scenario())
    assert (content, forbidden) == ([PEER], [PEER])


def test_https_checks_the_certificate(run, tmp_path, monkeypatch, caplog):
    tls, found = server_tls(path := tmp_path / "tracker.pem"), []

    def reasons():
        return [record.reason for record in caplog.records if hasattr(record, "reason")]

    assert run(requests_until(reasons, [], found, form="https://{}/a", tls=tls)) == []
    assert "certificate" in reasons()[0]
    monkeypatch.setenv("SSL_CERT_FILE", str(path))
    run(requests_until(lambda: found, [], found, form="https://{}/a", tls=tls))
    assert found == [PEER]


def test_every_form_of_peer():
    listed = b"ld2:ip6:a.test4:porti1eed2:ip2:\x1b[4:porti1eed2:ip3:::14:porti0eei5ee"
    hosts = "2001:db8::1", "::ffff:192.0.2.1", "::", "ff02::1"
    packed = b"".join(ipaddress.ip_address(host).packed + b"\0\7" for host in hosts)
    body = b"d8:intervali5e12:min intervali60e5:peers%s6:peers673:%s!e" % (listed, packed)
    assert parse_reply(body) == Reply(60, [("a.test", 1), ("2001:db8::1", 7), PEER], 60)


def test_peers_are_limited_and_reasons_escaped():
    assert len(parse_reply(b"d5:peers6000:%se" % (b"\1" * 6000)).peers) == limits.MAX_DISCOVERED
    with pytest.raises(TrackerError, match=r"refused: \\x1bno"):
        parse_reply(b"d14:failure reason3:\x1bnoe")


def test_damaged_replies_raise_nothing_else():
    rng, refused = random.Random(1), 0
    for _ in range(2000):
        body = bytearray(BODY)
        body[rng.randrange(len(body))] = rng.choice(b"deil019:-")
        try:
            assert all(peer.port for peer in parse_reply(bytes(body)).peers)
        except TrackerError:
            refused += 1
    assert 0 < refused < 2000
