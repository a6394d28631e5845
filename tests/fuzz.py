"""Coverage-guided fuzzing of our own parsers. It needs the atheris package.

python -m tests.fuzz id|frames|message|manifest|partial|tracker -max_total_time=60
"""

import shutil
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["sncpeer"]):
    from sncpeer.discovery.announcement import TrackerError
    from sncpeer.discovery.tracker_http import parse_reply
    from sncpeer.errors import IntegrityError, ProtocolError, UsageError
    from sncpeer.protocol import messages, swarm_id
    from sncpeer.protocol.manifest import Manifest
    from sncpeer.storage.download import Download

from tests.protocol import test_frames

SAMPLES = Path(__file__).parent / "samples"
MANIFEST = (SAMPLES / "manifest-v1.bin").read_bytes()
CONTENT = b"#!/bin/sh\n" + bytes(range(200))


def fuzz_id(data):
    # A fuzzer cannot guess a checksum, so the bytes are also tried under a right one.
    sealed = "snc" + swarm_id._to_base62(data + swarm_id._checksum(data))
    for text in (data.decode("utf-8", "surrogateescape"), sealed):
        try:
            parsed = swarm_id.SwarmId.parse(text)
        except UsageError:
            continue
        assert swarm_id.SwarmId.parse(parsed.encode()).secret == parsed.secret


def fuzz_frames(data):
    with suppress(ProtocolError):
        frames = list(test_frames.read(data))
        assert len(list(test_frames.read(test_frames.write(frames)))) == len(frames)


def fuzz_message(data):
    try:
        message = messages.decode(data)
    except ProtocolError:
        return
    assert messages.decode(messages.encode(message)) == message


def fuzz_manifest(data):
    with suppress(IntegrityError):
        tree = Manifest.decode(data).tree
        paths = [tree.path(entry) for entry in range(1, len(tree))]
        assert len(set(paths)) == len(paths)
        assert not any({b"", b".", b".."} & set(path.split(b"/")) for path in paths)


def fuzz_partial(data):
    """Whatever a partial holds, a block is kept exactly when its bytes are right."""
    with tempfile.TemporaryDirectory() as place:
        partial = shutil.copytree(SAMPLES / "partial-v1", Path(place, "sample.sncpart"))
        (partial / "v1/run").write_bytes(data[:10])
        (partial / "v1/d/data").write_bytes(data[10:])
        manifest = Manifest.decode(MANIFEST)
        with closing(Download.open(manifest, Path(place), False, lambda *_: None)) as download:
            assert list(download.held) == [
                data[:128] == CONTENT[:128],
                data[128:210] == CONTENT[128:],
            ]


def fuzz_tracker(data):
    with suppress(TrackerError):
        assert all(peer.port and str(peer).isprintable() for peer in parse_reply(data).peers)


TARGETS = {
    "id": (fuzz_id, swarm_id._checked_body((SAMPLES / "id-v1.txt").read_text())),
    "frames": (fuzz_frames, test_frames.write(test_frames.CONVERSATION + test_frames.ASKING)),
    "message": (fuzz_message, messages.encode(test_frames.CONVERSATION[0])),
    "manifest": (fuzz_manifest, MANIFEST),
    "partial": (fuzz_partial, CONTENT),
    "tracker": (fuzz_tracker, b"d8:intervali9e5:peersld2:ip3:::14:porti1eee6:peers60:e"),
}

if __name__ == "__main__":
    target, first_input = TARGETS[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as corpus:
        Path(corpus, "first").write_bytes(first_input)
        atheris.Setup([*sys.argv, corpus], target)
        atheris.Fuzz()
