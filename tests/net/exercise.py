"""Drives a sanitized `_pump` from PYTHONPATH: streams read, write and close at random moments."""

import random
import select
import socket
import sys
from contextlib import suppress
from pathlib import Path

import _pump


def shake(pump, context):
    sockets = socket.socketpair()
    for sock in sockets:
        sock.setblocking(False)
    near = _pump.Stream(pump, sockets[0].fileno(), context, "a")
    far = _pump.Stream(pump, sockets[1].fileno(), lambda _: context, None)
    waiting = [near, far]
    while waiting := [stream for stream in waiting if stream.handshake()]:
        pass
    return sockets, near, far


def exchange(pump, context, rng):
    """Returns how many messages arrived whole."""
    pairs, pending, checks = [shake(pump, context) for _ in range(5)], {}, []
    for _, *ends in pairs:
        for writer, reader in (ends, ends[::-1]):
            message = rng.randbytes(rng.choice([3, 5000, 400_000]))
            got, cut = bytearray(len(message)), rng.randrange(len(message))
            parts = [message[:cut], memoryview(message)[cut:]] if cut % 2 else [message]
            if not writer.write(parts, 1 << 14):
                writer.await_write()
            if not reader.read(memoryview(got)):
                pending[reader] = message, got
    sockets, *ends = pairs[0]
    if rng.random() < 0.5:
        with suppress(BlockingIOError):  # the pump may have filled the socket already
            sockets[0].send(b"this is no TLS record")
    for stream in ends:
        stream.close()
        pending.pop(stream, None)
    while pending:
        assert select.select([pump], [], [], 60)[0], "an event was lost"
        while event := pump.collect():
            stream, work, failure = event
            assert failure is None, failure
            stream.received()
            if work & _pump.READ:
                checks.append(pending.pop(stream))
    for sockets, *ends in pairs:
        for each in (*ends, *sockets):
            each.close()
    assert all(message == got for message, got in checks)
    return len(checks)


def key_updates(pump, context):
    """Each takes a record of 27 bytes, and the module was built to make one every 4 records."""
    sockets, near, far = shake(pump, context)
    sizes = []
    for number in range(22):
        assert near.write([bytes([number])], 1 << 14)
        if not far.read(memoryview(got := bytearray(1))):
            while not pump.collect():
                assert select.select([pump], [], [], 60)[0]
        assert got[0] == number
        sizes.append(far.received())
    assert sizes[-1] - sizes[1] == 20 * 23 + 5 * 27, sizes
    for each in (near, far, *sockets):
        each.close()


def refusals(pump, context):
    sockets, near, far = shake(pump, context)
    for function, *arguments in [
        (_pump.context, b"no key"),
        (_pump.Pump, 0),
        (_pump.Stream, None, 0, context, "a"),
        (_pump.Stream, pump, 0, None, "a"),
        (near.read, b"read-only"),
        (near.write, [], 0),
        (near.write, [b""] * 5, 0),
        (near.write, [b"", None], 0),
        (near.handshake,),
    ]:
        with suppress(OSError, ValueError, TypeError, BufferError):
            function(*arguments)
            raise AssertionError(f"{function} took {arguments}")
    far.read(memoryview(bytearray(9)))
    sockets[0].send(b"this is no TLS record")
    assert select.select([pump], [], [], 60)[0]
    assert isinstance(pump.collect()[2], OSError)
    for each in (near, far, *sockets):
        each.close()


if __name__ == "__main__":
    context, rng = _pump.context(Path(sys.argv[1]).read_bytes()), random.Random(0)
    refusals(_pump.Pump(1), context)
    key_updates(_pump.Pump(1), context)
    print(sum(exchange(_pump.Pump(threads), context, rng) for threads in [1, 2, 3] * 5))
