"""Coverage-guided fuzzing of our own parsers. It needs the atheris package.

python -m tests.fuzz id|frames|message|manifest|partial|tracker|version -max_total_time=60
"""

import shutil
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["sncpeer"]):
    from sncpeer.discovery.tracker_http import parse_reply
    from sncpeer.discovery.tracker_messages import TrackerError
    from sncpeer.errors import IntegrityError, ProtocolError, UsageError
    from sncpeer.protocol import channel, messages, swarm_id
    from sncpeer.protocol.manifest import Manifest
    from sncpeer.storage.download import Download
    from sncpeer.storage.write.destination import OutputOptions

from tests.protocol import test_frames

SAMPLES = Path(__file__).parent / "samples"
MANIFEST = (SAMPLES / "manifest-v1.bin").read_bytes()
PUBLISHER = channel.Publisher(b"key", "sample")
CONTENT = b"#!/bin/sh\n" + bytes(range(200))


def fuzz_id(data):
    # A fuzzer cannot guess a checksum, so the bytes are also tried under a right one.
    sealed = "snc" + swarm_id._to_base62(data + swarm_id._checksum(data))
    for text in (data.decode("utf-8", "surrogateescape"), sealed):
        try:
            parsed = swarm_id.parse_id(text)
        except UsageError:
            continue
        assert swarm_id.parse_id(parsed.encode()).secret == parsed.secret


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
        assert all(tree.is_folder(parent) for parent in tree.parents[1:].tolist())


def fuzz_partial(data):
    """Whatever a partial holds, a block is kept exactly when its bytes are right."""
    with tempfile.TemporaryDirectory() as place:
        partial = shutil.copytree(SAMPLES / "partial-v1", Path(place, "sample.sncpart"))
        (partial / "v1/run").write_bytes(data[:10])
        (partial / "v1/d/data").write_bytes(data[10:])
        manifest = Manifest.decode(MANIFEST)
        with closing(
            Download.open(manifest, OutputOptions(Path(place)), lambda *_: None)
        ) as download:
            assert list(download.held) == [
                data[:128] == CONTENT[:128],
                data[128:210] == CONTENT[128:],
            ]


def fuzz_version(data):
    # A fuzzer cannot guess a signature either.
    public_key = PUBLISHER.channel_id((), ()).public_key
    for signed in (data, data + PUBLISHER._key.sign(channel._CONTEXT + data)):
        with suppress(ProtocolError):
            assert channel.Announcement.open(signed, public_key).swarm_id.encode()


def fuzz_tracker(data):
    with suppress(TrackerError):
        assert all(peer.port and str(peer).isprintable() for peer in parse_reply(data).peers)


MESSAGES = test_frames.CONVERSATION + test_frames.INFORMED + test_frames.FLEET
IDS = [(SAMPLES / name).read_text() for name in ("id-v1.txt", "id-v2.txt")]
TARGETS = {
    "id": (fuzz_id, *map(swarm_id._checked_body, IDS)),
    "frames": (fuzz_frames, test_frames.write(MESSAGES)),
    "message": (
        fuzz_message,
        *(messages.encode(m) for m in MESSAGES if isinstance(m, messages.Message)),
    ),
    "manifest": (fuzz_manifest, MANIFEST, (SAMPLES / "manifest-v2.bin").read_bytes()),
    "partial": (fuzz_partial, CONTENT),
    "tracker": (fuzz_tracker, b"d8:intervali9e5:peersld2:ip3:::14:porti1eee6:peers60:e"),
    "version": (fuzz_version, b"\1" + bytes(8) + IDS[0].strip().encode()),
}

if __name__ == "__main__":
    target, *first_inputs = TARGETS[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as corpus:
        for number, data in enumerate(first_inputs):
            Path(corpus, str(number)).write_bytes(data)
        atheris.Setup([*sys.argv, corpus], target)
        atheris.Fuzz()
