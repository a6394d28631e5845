"""The commands of docs/guide.md, as they stand there."""

import os
import re
import subprocess
import sys
import tarfile

from tests.processes import ROOT, free_port
from tests.storage.helpers import make, noise, read


def test_the_guide_works(tmp_path):
    model = {"config.json": b"{}", "weights": noise(1 << 20, 1)}
    with tarfile.open(tmp_path / "image.tar", "w") as image:
        image.add(make(tmp_path / "model", model), "layer")
    wrapper = f'#!/bin/sh\nexec "{sys.executable}" -m sncpeer "$@"\n'
    (make(tmp_path / "bin", {"sncpeer": wrapper.encode()}) / "sncpeer").chmod(0o755)
    script = ["set -e", "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"]
    for box in re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guide.md").read_text(), re.S):
        box = 'SNCPEER_LISTEN="$FOLLOWER" ' * ("--follow" in box) + box
        # What a person would wait for: the last seeder to end, and the next one's id.
        script += ['[ -z "$seeder" ] || wait $seeder'] * ("sncpeer seed" in box) + [box]
        if id_file := re.search(r"--id-file (\S+)", box):
            script.append(f"seeder=$!; until [ -s {id_file[1]} ]; do kill -0 $!; sleep .05; done")
    env = os.environ | {
        "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "SNCPEER_LISTEN": "127.0.0.1:0",
        "FOLLOWER": f"127.0.0.1:{free_port()}",
        "PUBLISHER": f"127.0.0.1:{free_port()}",
    }
    command = ["timeout", "150", "bash", "-c", "\n".join(script)]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert read(tmp_path / "srv") == {
        "a": {"model": model | {"config.json": b'{"layers": 48}\n'}},
        "b": {"model": {"config.json": b"{}"}},
        "c": {"model": model | {"config.json": b'{"layers": 64}\n'}, "model.ready": b""},
        "layer": model,
    }
    assert done.stdout.endswith("1 of 1 peer finished\n")
