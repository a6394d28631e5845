"""Several processes fetch to one path, on a file system that grants every lock."""

import os
import signal

import pytest

from tests.processes import digest, make_file, wait_for
from tests.storage.helpers import make

MIB = 1 << 20


@pytest.fixture
def shared(tmp_path):
    return make(tmp_path / "shared", {})


def stored(shared):
    return sum(path.stat().st_blocks * 512 for path in shared.glob("*.sncpart/v2-*"))


def test_two_ids_never_mix(run, shim, shared, tmp_path):
    sources = [make_file(make(tmp_path / v, {}) / "model", 6 * MIB, v) for v in ("one", "two")]
    (seeder, first), (_, second) = (run.seed(source) for source in sources)
    env = shim(shared, flock=0)
    slow = run.fetch(first, shared, "--download-limit=400kB", env=env)
    wait_for(lambda: stored(shared))
    seeder.popen.send_signal(signal.SIGSTOP)
    run.fetch(second, shared, env=env).fails(4, "another fetch is writing")

    # Once it is silent for long enough it is taken for dead, and then it wakes.
    slow.popen.send_signal(signal.SIGSTOP)
    os.utime(shared / "model.sncpart/v2/1", (0, 0))
    run.fetch(second, shared, env=env).wait()
    seeder.popen.send_signal(signal.SIGCONT)
    slow.popen.send_signal(signal.SIGCONT)
    slow.fails(4, "exists and is different")
    assert digest(shared / "model") == digest(sources[1])
    assert os.listdir(shared) == ["model"]


def test_one_id_is_fetched_once_even_if_its_fetcher_is_killed(run, shim, shared, tmp_path):
    source = make_file(tmp_path / "model", 6 * MIB)
    _, swarm_id = run.seed(source)
    env = shim(shared, flock=0, nfs=1)
    first = run.fetch(swarm_id, shared, "--download-limit=400kB", env=env)
    wait_for(lambda: stored(shared))
    first.popen.send_signal(signal.SIGSTOP)
    others = [run.fetch(swarm_id, shared, env=env) for _ in range(3)]
    others[-1].says("another fetch is writing")
    first.kill()
    received = sorted(other.wait().result()["received_bytes"] for other in others)
    assert received[0] == received[1] == 0 < received[2] < 6 * MIB
    assert digest(shared / "model") == digest(source)
    assert os.listdir(shared) == ["model"]
