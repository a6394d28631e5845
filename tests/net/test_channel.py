import asyncio
import random
import socket

import pytest
import uvloop

from sncpeer import limits
from sncpeer.net.channel import Channel
from sncpeer.net.tls import credentials


async def connected():
    swarm = credentials(bytes(16))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        near = socket.create_connection(listener.getsockname())
        far = listener.accept()[0]
    near.setblocking(False)
    far.setblocking(False)
    pair = Channel(near, swarm.client, "a", None), Channel(far, swarm.server, None, None)
    await asyncio.gather(*(channel.handshake() for channel in pair))
    assert pair[0].tls.version() == "TLSv1.3"
    return pair


@pytest.mark.parametrize("run_loop", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("longest_read", [3, 1001, 1 << 19])
def test_a_read_never_waits_for_more_than_was_sent(run_loop, longest_read):
    """Each message is sent only once the last has been read, so one byte too many would hang."""

    async def main():
        near, far = await connected()
        far._longest_read, rng = longest_read, random.Random(longest_read)
        for _ in range(40):
            message = rng.randbytes(rng.randrange(1, 100 * min(longest_read, 3000)))
            cut = rng.randrange(len(message))
            near.write(message[: cut + 1])
            asyncio.get_running_loop().call_soon(near.write, message[cut + 1 :] + b"!")
            got = memoryview(bytearray(len(message) + 1))
            async with asyncio.timeout(30):
                await far.read_into(got[:5])
                await far.read_into(got[5:])
            assert got == message + b"!"
        near.close("done")
        with pytest.raises(ConnectionError):
            await far.read_into(memoryview(bytearray(1)))
        far.close("done")

    run_loop(main())


def test_a_neighbour_that_does_not_read_cannot_grow_our_backlog():
    async def main():
        near, far = await connected()
        for _ in range(100):
            near.write(bytes(limits.MIB))
        assert near.closed.result() == "it has stopped reading"
        far.close("done")

    asyncio.run(main())
