"""Against Debian's opentracker, which these tests start on loopback."""

import asyncio
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import pytest

from sncpeer.discovery import bencode
from sncpeer.discovery.tracker import announce, check_tracker_url
from sncpeer.errors import UsageError
from sncpeer.protocol.address import Address
from tests.discovery.helpers import KEY, running, until

READY = b"r" * 20


def get(port, target):
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/{target}") as reply:
        return bencode.decode(reply.read())


def counts(port):
    """Complete peers, incomplete ones, and completions, as the tracker sees them."""
    swarm = get(port, f"scrape?info_hash={quote(KEY)}")[b"files"].get(KEY, {})
    return tuple(swarm.get(name, 0) for name in (b"complete", b"incomplete", b"downloaded"))


@pytest.fixture
def port():
    with opentracker(KEY) as port:
        yield port


@contextmanager
def opentracker(key):
    if not shutil.which("opentracker"):
        pytest.skip("opentracker is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # started by root, it moves in here and becomes nobody
        Path(folder, "whitelist").write_text(f"{key.hex()}\n{READY.hex()}\n")
        Path(folder, "whitelist").chmod(0o644)
        command = f"opentracker -i 127.0.0.1 -p {port} -P {port} -d {folder} -w whitelist"
        with subprocess.Popen(command.split(), cwd=folder, stderr=subprocess.DEVNULL) as process:
            try:
                wait_for_whitelist(port)
                yield port
            finally:
                process.kill()


def wait_for_whitelist(port):
    for _ in range(1000):
        with suppress(OSError):
            if b"interval" in get(port, f"announce?info_hash={READY.decode()}&port=1&left=1"):
                return
        time.sleep(0.02)
    pytest.fail("opentracker did not start")


@pytest.mark.parametrize("schemes", [("http", "udp"), ("udp", "http")], ids="-".join)
def test_peers_meet_complete_and_leave(run, port, schemes):
    first, second = (f"{scheme}://127.0.0.1:{port}/announce" for scheme in schemes)
    found, done = [], []

    async def scenario():
        origin = announce(first, KEY, 1001, id, complete=lambda: True, source_host="127.0.0.2")
        async with running(origin):
            await until(lambda: counts(port) == (1, 0, 0))
            fetcher = announce(
                second, KEY, 1002, found.append, complete=lambda: bool(done), source_host=None
            )
            async with running(fetcher):
                await until(lambda: Address("127.0.0.2", 1001) in found)
                assert counts(port) == (1, 1, 0)
                done.append(True)
                await until(lambda: counts(port) == (2, 0, 1))
            await until(lambda: counts(port) == (1, 0, 1))

    run(scenario())


@pytest.mark.parametrize("scheme", ["http", "udp"])
def test_a_key_that_is_not_on_the_whitelist_is_logged(port, scheme, caplog):
    async def scenario():
        url = f"{scheme}://127.0.0.1:{port}/announce?passkey=hush"
        async with running(announce(url, bytes(20), 1, id, complete=bool, source_host=None)):
            await until(lambda: caplog.records)

    asyncio.run(scenario())
    assert "refused" in caplog.records[0].reason
    assert caplog.records[0].info_hash == "00" * 20
    assert "hush" not in str(vars(caplog.records[0]))


@pytest.mark.parametrize("url", ["udp://127.0.0.1:{}", "http://127.0.0.1:{}", "wss://a.test/"])
def test_a_dead_or_unknown_tracker_is_only_logged(run, url, caplog):
    async def scenario():
        way = announce(url.format(unused), KEY, 1, id, complete=bool, source_host="127.0.0.1")
        async with running(way):
            await until(lambda: caplog.records)

    # Bound so that the port is ours, but neither listening nor taking datagrams.
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        tcp.bind(("127.0.0.1", 0))
        udp.bind(("127.0.0.1", 0))
        udp.connect(udp.getsockname())
        unused = (udp if url.startswith("udp") else tcp).getsockname()[1]
        run(scenario())
    assert caplog.records[0].levelname == "WARNING"


def test_good_urls():
    good = "http://a.test/announce?k=1", "HTTPS://u:p@a.test", "udp://[::1]:6969"
    assert [check_tracker_url(url) for url in good] == [None] * 3


@pytest.mark.parametrize(
    "url",
    [
        *("", "a.test:80", "ftp://u:hush@a.test/hush", "udp://a.test", "http://a.test:0"),
        *("http://a.test:99999", "http://[::1", "http://a.test/a b", "http://a\n.test"),
        "http://a.test/" + "hush" * 99,
    ],
)
def test_bad_urls(url):
    with pytest.raises(UsageError, match="tracker's URL") as caught:
        check_tracker_url(url)
    assert "hush" not in str(caught.value)
    assert "\n" not in str(caught.value)
