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
    programs = {
        "python": f'exec "{sys.executable}" "$@"',
        "sncpeer": 'exec python -m sncpeer "$@"',
        "on": 'export SNCPEER_HOME="$PWD/home-$1"; shift; exec "$@"',
    }
    for path in make(
        tmp_path / "bin", {n: f"#!/bin/sh\n{t}\n".encode() for n, t in programs.items()}
    ).iterdir():
        path.chmod(0o755)
    script = ["set -e", "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"]
    guide = (ROOT / "docs/guide.md").read_text()
    for name, code in re.findall(r"Save this as `(\S+)`:\s*```python\n(.*?)```", guide, re.S):
        (tmp_path / name).write_text(code)
    for box in re.findall(r"```sh\n(.*?)```", guide, re.S):
        box = 'SNCPEER_LISTEN="$FOLLOWER" ' * ("--follow" in box) + box
        # What a person would wait for: the last seeder to end, and the next one's id.
        script += ['[ -z "$seeder" ] || wait $seeder'] * ("sncpeer seed" in box) + [box]
        if "daemon" in box:
            script.append("for home in trainer gpu-1 gpu-2; do")
            script.append(
                "until [ -S home-$home/control.sock ]; do kill -0 $!; sleep .05; done; done"
            )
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
    found = read(tmp_path / "srv")
    for name in ("gpu-1", "gpu-2"):
        assert found.pop(name)["model"] == model | {"config.json": b'{"layers": 80}\n'}
    assert found == {
        "a": {"model": model | {"config.json": b'{"layers": 48}\n'}},
        "b": {"model": {"config.json": b"{}"}},
        "c": {"model": model | {"config.json": b'{"layers": 64}\n'}, "model.ready": b""},
        "layer": model,
        "weights": {"weights": b"after 200 steps"},
    }
    assert "1 of 1 peer finished\n" in done.stdout and "rollback to" in done.stdout
    assert done.stdout.endswith("loaded step-200 after 200 steps\n")
