#!/usr/bin/env python3
"""Ways to move TLS 1.3 from Python, with nothing else to do: speed, and CPU for each GiB.

Four links on loopback carry frames of 2 MiB. CPU is that of both ends together.

  native     sncpeer's C threads, driven by the event loop
  python     the `ssl` module on the event loop
  threads    the `ssl` module on blocking sockets, with a thread for each end of each link
  processes  the same with a process for each, and nothing handed between them
"""

import argparse
import asyncio
import multiprocessing
import os
import socket
import ssl
import statistics
import threading
import time

import uvloop

from sncpeer.net import tls_python
from sncpeer.net.certificate import credentials
from sncpeer.net.tls_factory import TlsFactory

LINKS, FRAME, FRAMES = 4, 2 << 20, 128
SWARM = credentials(bytes(16))


def sockets():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return socket.create_connection(listener.getsockname()), listener.accept()[0]


async def on_the_loop():
    async def link():
        pair = sockets()
        for sock in pair:
            sock.setblocking(False)
        near, far = factory.wrap(pair[0], SWARM), factory.wrap(pair[1], None)
        await asyncio.gather(near.handshake(), far.handshake())
        near.keep_unsent(FRAME)

        async def send(frame):
            for _ in range(FRAMES):
                near.write(b"", frame)
                await near.writable()

        sending = asyncio.create_task(send(memoryview(os.urandom(FRAME))))
        into = memoryview(bytearray(FRAME))
        for _ in range(FRAMES):
            await far.read_into(into)
        await sending
        near.close("done"), far.close("done")

    factory = TlsFactory(lambda _: SWARM, None, None, os.cpu_count())
    await asyncio.gather(*(link() for _ in range(LINKS)))
    factory.close()


def blocking_end(sock, sends):
    context = tls_python.context(SWARM, (ssl.PROTOCOL_TLS_SERVER, ssl.PROTOCOL_TLS_CLIENT)[sends])
    frame = memoryview(bytearray(os.urandom(FRAME)))
    with context.wrap_socket(sock, server_side=not sends) as tls:
        for _ in range(FRAMES):
            if sends:
                tls.sendall(frame)
            else:
                left = frame
                while left:
                    left = left[tls.recv_into(left) :]


def apart(kind):
    pairs = [sockets() for _ in range(LINKS)]
    ends = [kind(target=blocking_end, args=(pair[i], i)) for pair in pairs for i in (0, 1)]
    for end in ends:
        end.start()
    for end in ends:
        end.join()


def measure(way):
    os.environ["SNCPEER_LINKS"] = way
    began, cpu, own = time.monotonic(), sum(os.times()[:4]), time.thread_time()
    if way in ("native", "python"):
        uvloop.run(on_the_loop())
    else:
        apart(threading.Thread if way == "threads" else multiprocessing.get_context("fork").Process)
    gib = LINKS * FRAMES * FRAME / (1 << 30)
    seconds = time.monotonic() - began, sum(os.times()[:4]) - cpu, time.thread_time() - own
    return [each / gib for each in seconds]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    ways = ["native", "python", "threads", "processes"]
    rounds = [[measure(way) for way in ways] for _ in range(repeats)]
    print("| way | seconds a GiB | CPU | of which the loop |\n| --- | --- | --- | --- |")
    for way, runs in zip(ways, zip(*rounds, strict=True), strict=True):
        medians = [f"{statistics.median(each):.2f}" for each in zip(*runs, strict=True)]
        print(f"| {way} | {' | '.join(medians)} |")


if __name__ == "__main__":
    main()
