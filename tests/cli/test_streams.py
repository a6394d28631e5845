"""Standard output and error that are closed, dead or blocked steer nothing."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from sncpeer.cli.display import streams
from sncpeer.daemon.client import ask
from tests.processes import LOOPBACK, ROOT, digest, make_file, wait_for


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments, stream, redirect=""):
        command = [sys.executable, "-m", "sncpeer", *map(str, arguments)]
        env = os.environ | {"PYTHONPATH": str(ROOT), "TERM": "xterm"}
        shell = ["sh", "-c", f'exec "$@" {redirect}', "sh", *command]
        started.append(subprocess.Popen(shell, stdout=stream, stderr=stream, env=env, cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, True)
    yield reading, writing
    os.close(reading), os.close(writing)


def test_a_fetch_succeeds_whatever_became_of_its_streams(run, start, full_pipe, tmp_path):
    source = make_file(tmp_path / "source", 1 << 20)
    seeder, swarm_id = run.seed(source)
    seeder.popen.send_signal(signal.SIGSTOP)
    (screen, terminal), (unread, broken) = pty.openpty(), os.pipe()
    os.close(unread)
    cases = {
        "terminal": {"stream": terminal},
        "broken": {"stream": broken},
        "blocked": {"stream": full_pipe[1]},
        "closed": {"stream": None, "redirect": "<&- >&- 2>&-"},
        "full": {"stream": None, "redirect": ">/dev/full 2>full.log"},
    }
    fetch = "fetch", swarm_id, "--json", "--log-level=debug", *LOOPBACK, "-o"
    fetchers = {name: start(*fetch, name, **how) for name, how in cases.items()}
    os.read(screen, 1)  # the bar is up
    for descriptor in (screen, terminal, broken):
        os.close(descriptor)
    seeder.popen.send_signal(signal.SIGCONT)
    for name, fetcher in fetchers.items():
        assert fetcher.wait(90) == 0, name
        assert digest(tmp_path / name) == digest(source)
    assert "what was printed there is lost" in (tmp_path / "full.log").read_text()


def test_a_blocked_stream_holds_up_neither_a_seeder_nor_the_daemon_nor_sigterm(
    run, start, full_pipe, tmp_path
):
    source = make_file(tmp_path / "source", 1 << 20)
    seeder = start("seed", source, "--id-file=id", *LOOPBACK, stream=full_pipe[1])
    daemon = start("daemon", *LOOPBACK, stream=full_pipe[1])
    wait_for((tmp_path / "id").exists), wait_for(lambda: os.path.exists(socket_file()))
    run("add", "@id", "-o", "copy", "--wait").wait()
    assert digest(tmp_path / "copy") == digest(source)
    assert ask({"do": "status"})["swarms"]
    # Where stdout is the whole point, a reader may leave, but a full disk is a failure.
    assert start("status", stream=None, redirect=">&-").wait(60) == 0
    assert start("status", stream=None, redirect=">/dev/full").wait(60) == 4
    assert start("seed", stream=full_pipe[1]).wait(60) == 2
    seeder.terminate(), daemon.terminate()
    assert (seeder.wait(60), daemon.wait(60)) == (0, 0)


def socket_file():
    return os.path.join(os.environ["SNCPEER_HOME"], "control.sock")


@pytest.mark.parametrize("blocking", [True, False])
def test_a_queue_is_bounded_and_never_drops_a_result(full_pipe, blocking):
    reading, writing = full_pipe
    os.set_blocking(writing, blocking)
    queue, line = streams.QueuedOutput(writing), b"x" * 1023 + b"\n"
    for _ in range(2000):
        queue.put(line, droppable=True)
    queue.put(b"result", droppable=False)
    assert (queue.dropped, queue.drain(0)) == (2000 - 1025, False)
    heard = b""
    while not heard.endswith(b"result"):
        heard += os.read(reading, 1 << 20)
    assert heard.lstrip() == line * 1025 + b"result"
    assert queue.drain(None)
