"""Peers that misbehave. Each is the real peer with one habit changed, and exists only here.

`python -m tests.rogues KIND CHANCE fetch ...` runs one as a process.
"""

import random
import sys
from dataclasses import replace

from msgspec import structs

from sncpeer.coding.burst import Burst
from sncpeer.protocol import messages
from sncpeer.sim.swarm_network import Machine


def corrupt(data, chance, rng):
    """Flip one bit in each payload, with that chance."""
    burst = data.burst
    hit = [i for i in range(burst.count) if rng.random() < chance]
    if not hit:
        return data
    payloads, width = bytearray(burst.payloads), len(burst.payloads) // burst.count
    for i in hit:
        payloads[i * width + rng.randrange(width)] ^= 1 << rng.randrange(8)
    return replace(data, burst=replace(burst, payloads=memoryview(payloads)))


def spoil(data, layout):
    """Valid, and of no use to anybody: the zero combination."""
    burst = data.burst
    zeros = bytes(burst.count * layout.code.sizes[burst.class_index])
    blank = Burst(burst.class_index, burst.count, zeros, memoryview(bytes(len(burst.payloads))))
    return replace(data, burst=blank)


def lie(message, rng):
    if isinstance(message, messages.Checksums):
        return structs.replace(message, values=rng.randbytes(len(message.values)))
    return message


class Polluter(Machine):
    chance = 1.0

    def emit(self, data):
        return corrupt(data, self.chance, self._random)


class RarePolluter(Polluter):
    chance = 0.001


class Useless(Machine):
    def emit(self, data):
        return spoil(data, self.peer.layout)


class Liar(Machine):
    """Sends good packets, but false checksums."""

    def send(self, link, message):
        super().send(link, lie(message, self._random))


def main(argv):
    from sncpeer import cli
    from sncpeer.node.transfer.driver import NodeDriver
    from sncpeer.swarm.encoder import Outgoing

    kind, chance, rng = argv[0], float(argv[1]), random.Random()
    data, send = Outgoing.data, NodeDriver.send
    if kind == "polluter":
        Outgoing.data = lambda self: corrupt(data(self), chance, rng)
    elif kind == "liar":
        NodeDriver.send = lambda self, link, message: send(self, link, lie(message, rng))
    else:
        raise SystemExit(f"unknown rogue {kind}")
    cli.main(argv[2:])


if __name__ == "__main__":
    main(sys.argv[1:])
