"""Both kinds of tls, each against the other too."""

import asyncio
import os
import random
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import asynccontextmanager
from unittest.mock import patch

import pytest
import uvloop

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.net.certificate import credentials
from sncpeer.net.tls_factory import TlsFactory, check_congestion
from sncpeer.protocol.reasons import Reason

KINDS = ["native", "python"]
SWARM = credentials(bytes(16))


def factory_of(kind, congestion=None):
    with patch.dict(os.environ, SNCPEER_LINKS=kind):
        return TlsFactory({SWARM.server_name: SWARM}.get, None, congestion, 2)


def sockets():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pair = socket.create_connection(listener.getsockname()), listener.accept()[0]
    for sock in pair:
        sock.setblocking(False)
    return pair


@asynccontextmanager
async def connected(dialler, accepter, swarm=SWARM):
    makers, (near, far) = (factory_of(dialler), factory_of(accepter)), sockets()
    pair = makers[0].wrap(near, swarm), makers[1].wrap(far, None)
    try:
        async with asyncio.timeout(60):
            await asyncio.gather(*(tls.handshake() for tls in pair))
            yield pair
    finally:
        for each in pair:
            each.close(Reason("done"))
        for each in makers:
            each.close()


@pytest.mark.parametrize("run_loop", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("reader", KINDS)
@pytest.mark.parametrize("writer", KINDS)
def test_bytes_arrive_in_order_however_they_are_cut(run_loop, writer, reader):
    """Each message is sent only once the last has been read, so to wait for more would hang."""

    async def main():
        rng = random.Random(0)
        async with connected(writer, reader) as (near, far):
            assert far.server_name == SWARM.server_name
            for _ in range(60):
                message = rng.randbytes(rng.randrange(9, rng.choice([20, 3000, 40_000, 2 << 20])))
                cuts = [0, *sorted(rng.sample(range(1, len(message)), 7)), len(message)]
                for head, body, end in zip(cuts[::2], cuts[1::2], cuts[2::2], strict=False):
                    near.write(message[head:body], memoryview(message)[body:end])
                got, cut = memoryview(bytearray(len(message))), rng.randrange(len(message))
                await far.read_into(got[:cut])
                await far.read_into(got[cut:])
                assert got == message
                await near.writable()
                assert near.backlog == 0
            near.close(Reason("done"))
            with pytest.raises(ConnectionError):
                await far.read_into(memoryview(bytearray(1)))

    run_loop(main())


@pytest.mark.parametrize("accepter", KINDS)
@pytest.mark.parametrize("dialler", KINDS)
def test_another_swarms_key_is_refused_even_under_the_right_name(dialler, accepter):
    async def main(swarm):
        async with connected(dialler, accepter, swarm):
            pass

    other = credentials(b"\1" * 16)
    for swarm in (other, type(other)(SWARM.server_name, other.certificate, other.pem)):
        with pytest.raises(ssl.SSLError):
            asyncio.run(main(swarm))


@pytest.mark.parametrize("kind", KINDS)
def test_a_neighbour_that_does_not_read_cannot_grow_our_backlog(kind):
    async def main():
        async with connected(kind, kind) as (near, _):
            for _ in range(100):
                near.write(bytes(limits.MIB))
            assert near.closed.result().text == "it has stopped reading"

    asyncio.run(main())


@pytest.mark.parametrize("kind", KINDS)
def test_a_trickle_shows_before_it_ends_a_read_and_closing_frees_the_buffer(kind):
    async def main():
        async with connected(kind, kind) as (near, far):
            buffer = bytearray(limits.MIB)
            reading = asyncio.create_task(far.read_into(memoryview(buffer)))
            await asyncio.sleep(0.05)
            before = far.received
            near.write(b"x" * 100)
            while far.received == before:
                await asyncio.sleep(0.01)
            reading.cancel()
            await asyncio.wait([reading])
            far.close(Reason("enough"))
            near.write(b"y" * 100)
            await asyncio.sleep(0.05)
            assert buffer.rstrip(b"\0") == b"x" * 100

    asyncio.run(main())


def test_waiting_for_a_long_read_leaves_the_receive_buffer_to_the_kernel():
    """If the wait made it grow, Linux would clamp the window, and a long link would crawl."""

    async def main():
        async with connected("native", "native") as (_, far):
            before = far._sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            reading = asyncio.create_task(far.read_into(memoryview(bytearray(2 * limits.MIB))))
            while far._sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT) == 1:
                await asyncio.sleep(0.01)
            assert far._sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) == before
            reading.cancel()

    asyncio.run(main())


def test_bytes_move_while_the_loop_stands_still():
    async def main():
        async with connected("native", "native") as (near, far):
            message, got = random.randbytes(2 << 20), bytearray(2 << 20)
            reading = asyncio.create_task(far.read_into(memoryview(got)))
            await asyncio.sleep(0)
            near.write(b"", memoryview(message))
            for _ in range(3000):
                if got == message:
                    break
                threading.Event().wait(0.01)
            assert got == message
            await reading

    asyncio.run(main())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a socket choose")
def test_a_socket_gets_the_congestion_control_that_is_named_and_keeps_its_own_buffers():
    async def main():
        maker, (near, far) = factory_of("native", "reno"), sockets()
        buffer = near.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        tls = maker.wrap(near, SWARM)
        assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 4) == b"reno"
        assert near.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) == buffer
        tls.close(Reason("done")), far.close(), maker.close()

    asyncio.run(main())
    for name in ("nonesuch", "reno\0", "é", ""):
        with pytest.raises(UsageError, match="tcp_allowed_congestion_control"):
            check_congestion(name)


def test_a_python_link_ends_before_its_key_is_used_up(monkeypatch):
    async def main():
        async with connected("python", "native") as (near, far):
            for _ in range(3):
                near.write(b"x")
                await far.read_into(memoryview(bytearray(1)))
            near.write(b"x")
            assert (await near.closed).text

    monkeypatch.setattr("sncpeer.net.tls_python._RECORDS_PER_KEY", 3)
    asyncio.run(main())


def test_choosing_python_links_does_not_load_the_extension():
    script = "import sys, sncpeer.api, sncpeer.net.tls_factory as f; f.kind(); print(*sys.modules)"
    env = os.environ | {"SNCPEER_LINKS": "python"}
    assert b"_pump" not in subprocess.check_output([sys.executable, "-c", script], env=env)
