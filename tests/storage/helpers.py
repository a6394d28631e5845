import os
import random
from contextlib import closing
from pathlib import Path

import numpy as np

from sncpeer.coding.spec import parse_code
from sncpeer.storage.download import Download
from sncpeer.storage.source import scan
from sncpeer.storage.write.destination import OutputOptions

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


def seed(path, **arguments):
    return scan(path, CODE, quiet, **arguments)


def opened(source, output, force=False, progress=quiet, **arguments):
    destination = OutputOptions(output, force=force, **arguments)
    return closing(Download.open(source.manifest, destination, progress))


def read_segment(holder, index):
    """Its k packets: the blocks that are held, and zeros."""
    layout = holder.manifest.layout
    blocks = np.zeros((layout.code.blocks, layout.code.block_size, layout.packet_bytes), np.uint8)
    for block, rows in zip(layout.blocks_of(index), blocks, strict=False):
        if not isinstance(holder, Download) or holder.held[block]:
            holder.read_block(block, rows)
    return blocks.reshape(layout.code.k, -1)


def store(source, download, segments=None):
    layout = source.manifest.layout
    for index in range(layout.segments) if segments is None else segments:
        download.write_blocks(layout.blocks_of(index).start, read_segment(source, index))


def fetch(source, output, force=False):
    with opened(source, output, force) as download:
        store(source, download)
        download.finish()
    return download.path


def update(source, output, **arguments):
    """Store just what is lacking, as a swarm would bring it. Returns the download and that."""
    layout, arguments = source.manifest.layout, {"exact": True, "force": True} | arguments
    with opened(source, output, **arguments) as download:
        lacking = [block for block in download.selection.blocks if not download.held[block]]
        for block in lacking:
            index, place = divmod(block, layout.code.blocks)
            rows = read_segment(source, index).reshape(layout.code.blocks, -1)
            download.write_blocks(block, rows[place])
        download.finish()
    return download, lacking


def noise(size, seed):
    return random.Random(seed).randbytes(size)


def partial_content(place):
    (path,) = place.glob("*.sncpart/v2-*")
    return path


def flip(path, offset):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), offset)
