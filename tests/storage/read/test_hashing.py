import os
import random
import threading

import pytest

from sncpeer.errors import IntegrityError
from sncpeer.protocol.manifest import block_digest
from sncpeer.storage.read import content as content_module
from sncpeer.storage.read import hashing
from sncpeer.storage.source import scan
from tests.processes import ROOT
from tests.sanitizers import CHECKS, run_sanitized
from tests.storage.helpers import CODE, DATA, make, seed


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(hashing, "usable_cores", lambda: 4)
    monkeypatch.setattr(hashing, "_STRETCH_BYTES", 1)


@pytest.fixture(params=["compiled", "plain"])
def reader(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(content_module, "read_files", None)
    elif content_module.read_files is None:
        pytest.skip("the extension is not built")


def random_folder(rng, depth):
    sizes = 0, 1, 700, 5000, 70_000
    return {
        f"{i}": random_folder(rng, depth - 1)
        if depth and i % 3
        else rng.randbytes(rng.choice(sizes))
        for i in range(rng.randrange(3, 9))
    }


def test_the_digests_are_those_of_the_files_end_to_end(tmp_path, reader):
    source = seed(make(tmp_path / "model", random_folder(random.Random(1), 3)))
    tree, size = source.manifest.tree, source.manifest.layout.block_bytes
    paths = [source.path / os.fsdecode(tree.path(entry)) for entry in range(len(tree))]
    data = b"".join(path.read_bytes() for path in paths if path.is_file())
    expected = [block_digest(data[at : at + size]) for at in range(0, len(data), size)]
    assert len(expected) > 8
    assert source.manifest.block_digests == b"".join(expected)


def test_every_core_hashes_at_once(tmp_path, monkeypatch):
    together, threads = threading.Barrier(4, timeout=60), set()

    def digest(data):
        if threading.current_thread() not in threads:
            threads.add(threading.current_thread())
            together.wait()
        return block_digest(data)

    monkeypatch.setattr(hashing, "block_digest", digest)
    seed(make(tmp_path / "model", DATA))
    assert len(threads) == 4


@pytest.mark.parametrize(
    ("new", "word"), [(None, "removed"), (b"", "truncated"), (DATA, "changed")]
)
def test_a_file_that_changes_after_the_listing_is_named(tmp_path, reader, new, word):
    folder = make(tmp_path / "model", {f"{i:03}": DATA[:5000] for i in range(200)})

    def meddle(done, total):
        if total and not done:
            (folder / "150").unlink() if new is None else make(folder / "150", new)

    with pytest.raises(IntegrityError, match=f"150 was {word}"):
        scan(folder, CODE, meddle)
    assert "sncpeer-hash" not in [thread.name for thread in threading.enumerate()]


EXERCISE = """
import os, random, struct, threading, _files
root = os.open(".", os.O_RDONLY)
def work(seed):
    rng = random.Random(seed)
    for _ in range(2000):
        paths = b"".join(rng.choices([b"a\\0", b"a\\0", b"b\\0", b"a", b"\\0"], k=rng.randrange(5)))
        sizes = struct.pack("<4Q", *rng.choices([3, 3, 3, 0, 4, 2**63, 2**64 - 1], k=4))
        into = bytearray(rng.randrange(12))
        filled = _files.read_files(root, paths, sizes[: rng.randrange(33)], into)
        assert into == (b"abc" * (filled // 3)).ljust(len(into), b"\\0")
        total.append(filled)
total, threads = [], [threading.Thread(target=work, args=[seed]) for seed in range(2)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
assert max(total) >= 6
print(len(total))
"""


@pytest.mark.parametrize("sanitizer", CHECKS)
def test_the_compiled_reader_is_clean_under_the_sanitizers(tmp_path, sanitizer):
    make(tmp_path / "a", b"abc")
    source = ROOT / "sncpeer/storage/read/_files.c"
    assert int(run_sanitized(sanitizer, tmp_path / "_files.so", [source], ["-c", EXERCISE])) == 4000


def test_holes_are_not_read_and_give_the_same_manifest(tmp_path, monkeypatch):
    sparse, dense = (
        make(tmp_path / name, {"x": {"first": b"shifts the rest"}}) / "x" for name in "sd"
    )
    with open(sparse / "image", "wb") as file:
        for at in (0, 3_000_001, 7 << 20):
            file.seek(at), file.write(b"data")
        file.truncate(12_345_678)
    (dense / "image").write_bytes((sparse / "image").read_bytes())
    expected, lengths = seed(dense), []

    def preadv(file, parts, offset, real=os.preadv):
        lengths.append(len(parts[0]))
        return real(file, parts, offset)

    monkeypatch.setattr(os, "preadv", preadv)
    found = seed(sparse)
    assert (found.manifest.digest, found.zero_bytes) == (
        expected.manifest.digest,
        expected.zero_bytes,
    )
    assert sum(lengths) < 500_000 and found.zero_bytes > 100_000
