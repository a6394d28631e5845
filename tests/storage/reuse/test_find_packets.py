import random
from dataclasses import replace

import pytest

from sncpeer.coding.spec import parse_code
from sncpeer.limits import MIB
from sncpeer.protocol import bits
from sncpeer.storage.download import Download
from sncpeer.storage.reuse import find_packets
from sncpeer.storage.reuse.index import index_of
from sncpeer.storage.source import scan
from sncpeer.storage.write.destination import OutputOptions

PACKET, BLOCK = 64 << 10, 512 << 10
NEW, NOISE = random.Random(0).randbytes(4 * MIB), random.Random(1).randbytes(24 * MIB)


@pytest.fixture
def searched(tmp_path):
    downloads = []

    def search(old, change=lambda entry: entry):
        (tmp_path / "new").write_bytes(NEW)
        (tmp_path / "old").write_bytes(old)
        source = scan(tmp_path / "new", parse_code("chunked:k=32,d=8"), lambda *_: None)
        options = OutputOptions(tmp_path / "copy", reuse=(tmp_path / "old",))
        downloads.append(download := Download.open(source.manifest, options, lambda *_: None))
        index, rows = {}, download._finder._blank()
        for block in download.sought:
            source.read_block(block, rows)
            index[block] = change(index_of(block, rows, None, True))
        download.search(index, True, lambda *_: None)
        return download

    yield search
    for download in downloads:
        download.close()


@pytest.mark.parametrize("at", [8 * MIB - PACKET - 1, 8 * MIB - 1, 8 * MIB, 17 * MIB + 3])
def test_a_lone_packet_is_found_on_either_side_of_a_chunks_end(searched, at):
    download = searched(NOISE[:at] + NEW[BLOCK + PACKET :][:PACKET] + NOISE[at:])
    assert download.old.known == {1: 0b10} and download.reused_bytes == PACKET


def test_after_much_that_is_unrelated_long_runs_are_still_found(searched, monkeypatch):
    monkeypatch.setattr(find_packets, "_FRUITLESS_CHUNKS", 0)
    lone, run = NEW[:PACKET], NEW[2 * MIB - PACKET : 3 * MIB + PACKET]
    download = searched(NOISE[: MIB // 2] + lone + NOISE[: 17 * MIB + 5] + run + NOISE[:MIB])
    assert download.old.known == {3: 0b1000_0000, 6: 1}
    assert bits.from_flags(download.held) == 0b11_0000


@pytest.mark.parametrize(("packed", "known"), [(0.74, {}), (0.76, {0: 0b11})])
def test_old_packets_are_given_up_if_the_whole_block_is_shorter_packed(searched, packed, known):
    download = searched(b"?" + NEW[: 2 * PACKET], lambda entry: entry._replace(packed=packed))
    assert download.old == replace(download.old, known=known, shorter_packed=int(not known))


def test_an_index_that_lies_gives_no_block(searched):
    download = searched(b"?" + NEW, lambda entry: entry._replace(sums=entry.sums[:8] * 8))
    assert not any(download.held) and not download.reused_bytes


@pytest.mark.parametrize(("old", "is_worth"), [(0, False), (55 * MIB, False), (57 * MIB, True)])
def test_no_index_is_asked_for_where_the_old_data_is_far_too_little(old, is_worth):
    assert find_packets.is_worth_indexing(1024 * MIB, old) == is_worth
