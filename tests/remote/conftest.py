import os
import random
from contextlib import ExitStack

import pytest

from tests.processes import free_port
from tests.remote.mock import Hub, serving

DATA = random.Random(0).randbytes(9 << 20)
FILES = {
    "config.json": b"{}",
    "empty": b"",
    "model.safetensors": DATA,
    "onnx/a b#1.onnx": DATA[5 : 2 << 20],
    "tokenizer.json": DATA[:70_000],
}


@pytest.fixture(autouse=True)
def private_accounts(monkeypatch, tmp_path):
    """No test may use this machine's credentials, proxies or cache."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "HF_TOKEN", "HF_HUB_CACHE")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HF_HOME", str(tmp_path / "hf"))
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def web():
    with ExitStack() as stack:
        yield lambda answer: stack.enter_context(serving(answer))


@pytest.fixture
def hub(web):
    return Hub(web, FILES)


@pytest.fixture
def machine(run, tmp_path):
    """Start a fetch on one of several machines that share a secret, and know of the first."""
    first = f"127.0.0.1:{free_port()}"

    def start(number, url, *flags, env=None):
        own = {"SNCPEER_SECRET": "shared", "SNCPEER_HOME": str(tmp_path / f"home{number}")}
        flags += ("--peer", first) if number else ("--listen", first)
        flags += "--name", f"m{number}", "--linger", "forever"
        return run.fetch(url, tmp_path / f"m{number}", *flags, env=own | (env or {}))

    return start


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
