"""The figures in docs/files.md: python -m tests.storage.measure [file|folder|manifest]"""

import os
import resource
import sys
import tempfile
import time
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import DIGEST_BYTES, Manifest
from sncpeer.protocol.names import Kind, TreeBuilder
from sncpeer.storage.source import scan
from tests.storage.helpers import opened, quiet, read_segment, store

CODE = parse_code(DEFAULT_CODE)


@contextmanager
def timed(what):
    began = time.perf_counter()
    yield
    print(f"{what:32}{time.perf_counter() - began:6.2f} s")


def copy(path):
    os.sync()
    with timed("list and hash"):
        source = scan(path, CODE, quiet)
    layout, output = source.manifest.layout, path.with_name("copy")
    with timed("read and verify"):
        for index in range(layout.segments):
            read_segment(source, index)
    with timed("read, verify and store"), opened(source, output) as download:
        store(source, download)
        with timed("  the last sync and the rename"):
            download.finish()
    with timed("verify a finished copy"), opened(source, output) as download:
        assert download.finished


def file(path):
    with open(path, "wb") as out:
        out.writelines(os.urandom(1 << 20) for _ in range(1024))
    copy(path)


def folder(path):
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    for group in range(100):
        (path / str(group)).mkdir(parents=True)
        for number in range(1000):
            (path / f"{group}/{number}").write_bytes(os.urandom(1024))
    copy(path)


def manifest(_):
    builder = TreeBuilder()
    builder.add(0, b"data", Kind.FOLDER, 0)
    for number in range(1_000_000):
        builder.add(0, b"sample-%07d.jpg" % number, Kind.FILE, 1024)
    tree = builder.build()
    layout = Layout.for_content(tree.total_bytes, CODE)
    encoded = Manifest.build(tree, layout, bytes(layout.blocks * DIGEST_BYTES)).encoded
    with timed(f"decode {len(encoded) / 1e6:.0f} MB"):
        Manifest.decode(encoded)
    tracemalloc.start()
    Manifest.decode(encoded)
    print(f"peak memory beside the input: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"file": file, "folder": folder, "manifest": manifest}[sys.argv[1]](Path(scratch, "data"))
