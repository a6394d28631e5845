"""The commands of docs/guide.md, as they stand there."""

import os
import re
import subprocess
import sys
import tarfile

from tests.processes import ROOT, free_port
from tests.storage.helpers import make, noise, read

MODEL = {"config.json": b'{"layers": 32}', "weights": noise(1 << 20, 1)}
PROGRAMS = {
    "python": f'exec "{sys.executable}" "$@"',
    "sncpeer": 'exec python -m sncpeer "$@"',
    "on": 'export SNCPEER_HOME="$PWD/home-$1"; shift; exec "$@"',
}
BEFORE_DAEMONS, WITH_DAEMONS = (ROOT / "docs/guide.md").read_text().split("## A daemon on each")


def follow(guide, tmp_path):
    """Returns what the commands printed."""
    with tarfile.open(tmp_path / "image.tar", "w") as image:
        image.add(make(tmp_path / "model", MODEL), "layer")
    make(tmp_path / "bin", {})
    for name, text in PROGRAMS.items():
        make(tmp_path / "bin" / name, f"#!/bin/sh\n{text}\n".encode()).chmod(0o755)
    for name, code in re.findall(r"Save this as `(\S+)`:\s*```python\n(.*?)```", guide, re.S):
        (tmp_path / name).write_text(code)
    script = ["set -e", "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"]
    for box in re.findall(r"```sh\n(.*?)```", guide, re.S):
        box = 'SNCPEER_LISTEN="$FOLLOWER" ' * ("--follow" in box) + box
        # What a person would wait for: the last seeder to end, the next one's id, and daemons.
        script += ['[ -z "$seeder" ] || wait $seeder'] * ("sncpeer seed" in box) + [box]
        if id_file := re.search(r"--id-file (\S+)", box):
            script.append(f"seeder=$!; until [ -s {id_file[1]} ]; do kill -0 $!; sleep .05; done")
        for name in re.findall(r"on (\S+) sncpeer daemon", box):
            script.append(f"until [ -S home-{name}/control.sock ]; do kill -0 $!; sleep .05; done")
    env = os.environ | {
        "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "SNCPEER_LISTEN": "127.0.0.1:0",
        "FOLLOWER": f"127.0.0.1:{free_port()}",
        "PUBLISHER": f"127.0.0.1:{free_port()}",
    }
    command = ["timeout", "170", "bash", "-c", "\n".join(script)]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_recipes_for_single_commands_work(tmp_path):
    assert follow(BEFORE_DAEMONS, tmp_path).endswith("1 of 1 peer finished\n")
    assert read(tmp_path / "srv") == {
        "a": {"model": MODEL | {"config.json": b'{"layers": 48}\n'}},
        "b": {"model": {"config.json": MODEL["config.json"]}},
        "c": {"model": MODEL | {"config.json": b'{"layers": 64}\n'}, "model.ready": b""},
        "layer": MODEL,
    }


def test_the_recipes_for_daemons_work(tmp_path):
    printed = follow(WITH_DAEMONS, tmp_path)
    assert "rollback to" in printed and printed.endswith("loaded step-200 after 200 steps\n")
    for name in ("gpu-1", "gpu-2"):
        assert read(tmp_path / "srv" / name / "model") == MODEL | {
            "config.json": b'{"layers": 80}\n'
        }
