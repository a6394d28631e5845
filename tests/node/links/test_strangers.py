"""What a connection gets without the id, and what a member that breaks the protocol gets."""

import socket
import ssl
import struct
import sys
from contextlib import ExitStack, suppress
from fcntl import ioctl
from functools import partial
from termios import FIONREAD

import pytest

from sncpeer import limits
from sncpeer.net import tls_python
from sncpeer.net.certificate import credentials
from sncpeer.protocol import frames, keys, messages
from sncpeer.protocol.swarm_id import SwarmId
from tests.processes import digest, make_file, wait_for

SUBSCRIBE = frames.control_frame(messages.Subscribe(done=b"", terms={"share": 1, "sole": True}))


def client(secret):
    return tls_python.context.__wrapped__(credentials(secret), ssl.PROTOCOL_TLS_CLIENT)


@pytest.fixture(params=["native", "python"])
def swarm(run, tmp_path, request):
    source = make_file(tmp_path / "top-secret-name", 20 << 20)
    seeder, text = run.seed(
        source, before=("prlimit", "--nofile=256"), env={"SNCPEER_LINKS": request.param}
    )
    yield seeder, SwarmId.parse(text)
    assert digest(run.fetch(text, "copy").wait().result()["path"]) == digest(source)
    seeder.stop()


def hello(number):
    return frames.control_frame(messages.Hello(peer_id=number.to_bytes(16)))


def connect(swarm_id, context, name=None):
    sock = socket.create_connection(swarm_id.addresses[0], timeout=30)
    return context.wrap_socket(sock, server_hostname=name or keys.server_name(swarm_id.secret))


def drain(sock):
    """All that comes until the other side hangs up. A time-out fails the test."""
    received = bytearray()
    with suppress(ssl.SSLError, ConnectionError):
        while chunk := sock.recv(1 << 16):
            received += chunk
    return received


def test_without_the_secret_a_connection_gets_nothing(swarm):
    _, swarm_id = swarm
    ask = hello(1) + frames.control_frame(messages.ManifestRequest())
    with socket.create_connection(swarm_id.addresses[0], timeout=30) as plain:
        plain.sendall(ask)
        assert len(drain(plain)) < 16  # at most a TLS alert

    anonymous, impostor = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), client(bytes(16))
    for context in (anonymous, impostor):
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        # Even one who has overheard the server name, and does not care whom it talks to.
        with connect(swarm_id, context) as sock:
            assert b"top-secret" not in sock.getpeercert(binary_form=True)
            with suppress(ssl.SSLError, ConnectionError):
                sock.sendall(ask)
            assert drain(sock) == b""
    with pytest.raises((ssl.SSLError, ConnectionError)):
        connect(swarm_id, anonymous, "other.example")

    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        anonymous.wrap_bio(ssl.MemoryBIO(), outgoing, False, "not-ascii").do_handshake()
    with socket.create_connection(swarm_id.addresses[0], timeout=30) as plain:
        plain.sendall(outgoing.read().replace(b"not-ascii", b"\xff" * 9))
        assert len(drain(plain)) < 16

    old = client(swarm_id.secret)
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises((ssl.SSLError, ConnectionError)):
        connect(swarm_id, old)

    with connect(swarm_id, client(swarm_id.secret)) as member:
        member.sendall(ask)
        received = bytearray()
        wait_for(lambda: received.extend(member.recv(1 << 16)) or b"top-secret-name" in received)


def test_idle_and_half_open_connections_do_not_crowd_out_a_member(swarm, run):
    seeder, swarm_id = swarm
    with ExitStack() as held:
        for i in range(3 * limits.MAX_HANDSHAKES):
            sock = held.enter_context(socket.create_connection(swarm_id.addresses[0], timeout=30))
            if i % 2:
                sock.sendall(b"\x16\x03\x01\x02\x00\x01")
        run.fetch(swarm_id.encode(), "during").wait()
        assert seeder.descriptors() < limits.MAX_HANDSHAKES + 40


def test_a_member_that_breaks_the_protocol_loses_only_its_link(swarm):
    _, swarm_id = swarm
    header = struct.Struct(">BBHHHI").pack
    peers = frames.control_frame(messages.Peers(contacts=()))
    offences = [
        header(0, 0, 0, 0, 0, 2**32 - 1),
        header(9, 0, 0, 0, 0, 0),
        header(1, 0, 0, 65535, 0, 0),
        header(2, 0, 999, 1, 0, 0),
        header(0, 0, 0, 0, 0, 3) + b"\xc1\xc1\xc1",
        frames.control_frame(messages.Unsubscribe(segment=0)),
        SUBSCRIBE + frames.control_frame(messages.Unsubscribe(segment=10**5)),
        SUBSCRIBE * 2,
        SUBSCRIBE
        + (
            frames.control_frame(messages.Resubscribe(segment=0, held=b""))
            + frames.control_frame(messages.Unsubscribe(segment=0))
        )
        * 10
        * limits.REQUEST_BURST,
        peers * 10 * limits.REQUEST_BURST,
    ]
    for number, offence in enumerate(offences):
        with connect(swarm_id, client(swarm_id.secret)) as sock:
            with suppress(ssl.SSLError, ConnectionError):
                sock.sendall(hello(number) + offence)
            drain(sock)
        with connect(swarm_id, client(swarm_id.secret)) as sock:
            sock.sendall(hello(number))
            assert messages.decode(drain(sock)[frames.HEADER_BYTES :]).refusal == "banned"


def test_members_that_stop_reading_hold_up_nobody_and_cost_little(swarm, run):
    seeder, swarm_id = swarm
    run.fetch(swarm_id.encode(), "before").wait()
    before = seeder.status("VmHWM")
    with ExitStack() as held:
        for number in range(20):
            sock = held.enter_context(connect(swarm_id, client(swarm_id.secret)))
            sock.sendall(hello(number) + SUBSCRIBE)
        run.fetch(swarm_id.encode(), "during", "--linger", "0").wait()
    assert seeder.status("VmHWM") - before < 60_000  # kB; all that they asked for is 400 MB


def test_members_that_stop_reading_keep_no_segment_in_memory(run, tmp_path):
    """Each wants another segment, and leaves a frame of it under way."""
    segments = 10
    with (source := tmp_path / "source").open("wb") as file:
        file.truncate(segments * limits.MAX_SEGMENT_BYTES)
    seeder, text = run.seed(source, "--memory", "160MiB", code=())
    swarm_id, members = SwarmId.parse(text), []

    def is_served(sock, size):
        for each in members:
            each.sendall(frames.control_frame(messages.KeepAlive()))
        return int.from_bytes(ioctl(sock, FIONREAD, bytes(4)), sys.byteorder) > size

    with ExitStack() as held:
        for number in range(segments):
            sock = held.enter_context(connect(swarm_id, client(swarm_id.secret)))
            done = messages.pack_bits(bytes(index != number for index in range(segments)))
            subscribe = messages.Subscribe(done=done, terms={"share": 1, "sole": True})
            sock.sendall(hello(number) + frames.control_frame(subscribe))
            members.append(sock)
            wait_for(partial(is_served, sock, 16 * limits.KIB))
            if number == 4:
                full = seeder.status("VmRSS")
        assert seeder.status("VmRSS") - full < 80_000  # kB; the last five segments are 168 MB
    seeder.stop()
