import random
from pathlib import Path

import msgpack
import msgpack.fallback
import numpy as np
import pytest
from blake3 import blake3

from sncpeer import limits
from sncpeer.errors import IntegrityError
from sncpeer.protocol.manifest import Manifest

SAMPLE = (Path(__file__).parents[1] / "samples/manifest-v1.bin").read_bytes()
CONTENT = b"#!/bin/sh\n" + bytes(range(200))


def altered(**fields):
    return b"\1" + msgpack.packb(msgpack.unpackb(SAMPLE[1:]) | fields)


def one_file(size, **fields):
    columns = {"names": b"a\0", "parents": bytes(4), "kinds": b"\0"}
    return altered(**columns, sizes=size.to_bytes(8, "little"), **fields)


def test_frozen_sample():
    manifest = Manifest.decode(SAMPLE)
    tree, layout = manifest.tree, manifest.layout
    assert (manifest.name, manifest.is_folder) == (b"sample", True)
    assert [tree.path(entry) for entry in range(1, 5)] == [b"d", b"empty", b"run", b"d/data"]
    assert (layout.size, layout.packet_bytes, layout.code.spec) == (210, 64, "chunked:k=4,d=2")
    assert manifest.digest == blake3(SAMPLE).digest()
    assert Manifest.build(tree, layout, manifest.block_digests).encoded == SAMPLE


def test_a_block_matches_only_whole_and_with_a_zero_tail():
    manifest = Manifest.decode(SAMPLE)
    first, last = CONTENT[:128], CONTENT[128:].ljust(128, b"\0")
    assert manifest.matches(0, first)
    assert manifest.matches(1, np.frombuffer(last, np.uint8).reshape(2, 64))
    assert manifest.matches(2, bytes(128))
    assert not manifest.matches(2, first)
    assert not manifest.matches(0, last)
    assert not manifest.matches(1, last[:-1] + b"\1")
    assert not manifest.matches(1, CONTENT[128:])


REFUSED = {
    "no version": b"",
    "upgrade": b"\4" + SAMPLE[1:],
    "trailing characters": SAMPLE + b"\0",
    "Expected `object`, got `array`": b"\1\xdd\xff\xff\xff\xff",
    "unknown field `a`": b"\1" + b"\x81\xa1a" * 5000 + b"\0",
    "Expected `str`.*key": b"\1\x81\x80\0",
    "Expected `object`, got `int`": b"\1\7",
    "multiple of 64.*packet_bytes": altered(packet_bytes=65),
    ">= 1.*packet_bytes": altered(packet_bytes=0),
    "got `str`.*packet_bytes": altered(packet_bytes="64"),
    "lower it": altered(code="dense:k=999999"),
    "segments are larger": altered(code="chunked:k=8192,d=32", packet_bytes=32768),
    "more than 1,048,576 segments": one_file(1 << 40),
    "names and digests": one_file(1 << 40, code="chunked:k=1024,d=1", packet_bytes=32768),
    "one digest for each block": altered(digests=bytes(32)),
    "'..' is not a file name": altered(names=b"sample\0..\0empty\0run\0data\0"),
    r"'\\x1b/' is not": altered(names=b"\x1b/\0d\0empty\0run\0data\0"),
    "columns": altered(sizes=b""),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_refusals(reason):
    with pytest.raises(IntegrityError, match=reason):
        Manifest.decode(REFUSED[reason])


def test_too_large(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MANIFEST_BYTES", len(SAMPLE) - 1)
    with pytest.raises(IntegrityError, match="larger than"):
        Manifest.decode(SAMPLE)


def test_damage_gives_one_line_or_a_safe_manifest():
    rng, refused = random.Random(1), 0
    for _ in range(3000):
        data = bytearray(SAMPLE)
        place = rng.randrange(len(data))
        data[place : place + rng.choice([0, 1, 1, 1, 3])] = rng.randbytes(1)
        try:
            tree = Manifest.decode(data).tree
        except IntegrityError as error:
            assert "\n" not in str(error)
            refused += 1
        else:
            paths = [tree.path(entry) for entry in range(1, len(tree))]
            assert len(set(paths)) == len(paths)
            assert not any({b"", b".", b".."} & set(path.split(b"/")) for path in paths)
    assert 1500 < refused < 3000
