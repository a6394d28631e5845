import os
import random
from contextlib import closing
from pathlib import Path

from sncpeer.coding.spec import parse_code
from sncpeer.storage.download import Download
from sncpeer.storage.source import scan

CODE = parse_code("chunked:k=4,d=1")  # segments of up to 256 KiB, so small content has several
SIZE = 700_001
DATA = random.Random(1).randbytes(SIZE)
FOLDER = {
    "big": DATA,
    "empty": b"",
    "hollow": {},
    "sub": {"A": b"upper", "a": b"lower", "deep": {"x" * 255: DATA[:3000]}},
    os.fsdecode(b"\xff\n\x1b[31m"): b"odd",
    "-rf *": b"dash",
}


class Cancelled(Exception):
    pass


def quiet(done, total):
    pass


def make(path: Path, content):
    """Bytes make a file, and a dict makes a folder."""
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        path.mkdir()
        for name, inner in content.items():
            make(path / name, inner)
    return path


def read(path: Path):
    if path.is_dir():
        return {inner.name: read(inner) for inner in path.iterdir()}
    return path.read_bytes()


def seed(path):
    return scan(path, CODE, quiet)


def opened(source, output, force=False, progress=quiet):
    return closing(Download.open(source.manifest, output, force, progress))


def store(source, download, segments=None):
    layout = source.manifest.layout
    for index in range(layout.segments) if segments is None else segments:
        download.write_blocks(layout.blocks_of(index).start, source.read_segment(index))


def fetch(source, output, force=False):
    with opened(source, output, force) as download:
        store(source, download)
        download.finish()
    return download.path


def partial_content(place):
    (path,) = place.glob("*.sncpart/v2-*")
    return path


def flip(path, offset):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), offset)
