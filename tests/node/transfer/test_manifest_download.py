"""A large manifest comes from whichever peers are quick."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from blake3 import blake3

from sncpeer.errors import ProtocolError
from sncpeer.node.transfer.manifest_download import ManifestDownload
from sncpeer.node.transfer.swarm_connection import _chunks
from sncpeer.protocol.swarm_id import SwarmId
from tests.storage.helpers import make, seed

FILES = {f"{i:0200}": b"" for i in range(3000)}


def test_a_slow_holder_does_not_keep_it_from_a_fetcher_that_knows_a_fast_one(run, tmp_path):
    folder = make(tmp_path / "folder", FILES)
    _, fast_id = run.seed(folder)
    _, slow_id = run.seed(folder, "--upload-limit=8kB")  # which would outlast the test's wait
    fast = SwarmId.parse(fast_id)
    assert fast.manifest_bytes > 600_000
    run.fetch(slow_id, "copy", f"--peer={fast.addresses[0]}").wait()
    assert len(list((tmp_path / "copy").iterdir())) == len(FILES)


class Answering:
    """A link that answers every request from these bytes."""

    def __init__(self, data):
        self.data, self.chunks = data, iter(())

    def send(self, request):
        self.chunks = _chunks(self.data, request.start, request.stop)

    async def read_message(self):
        await asyncio.sleep(0)
        return next(self.chunks)


@pytest.mark.parametrize("liar_first", [True, False])
def test_where_one_of_several_links_lies_the_other_still_brings_it(tmp_path, liar_first):
    true = seed(make(tmp_path / "folder", FILES)).manifest.encoded
    swarm_id = SimpleNamespace(manifest_bytes=len(true), digest=blake3(true).digest())
    links = {b"liar": Answering(bytes(len(true))), b"honest": Answering(true)}

    async def main():
        with ThreadPoolExecutor(1) as workers:
            download = ManifestDownload(swarm_id, workers, lambda: None)
            names = sorted(links, reverse=liar_first)
            runs = (download.run(links[name], name, has_ranges=True) for name in names)
            ends = await asyncio.gather(*runs, return_exceptions=True)
            return dict(zip(names, ends, strict=True))

    ends = asyncio.run(main())
    assert ends[b"honest"].encoded == true
    assert isinstance(ends[b"liar"], ProtocolError) or ends[b"liar"] is ends[b"honest"]
