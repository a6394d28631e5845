"""`seed` and `fetch` as users run them."""

import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys

import pytest

from sncpeer import gf
from sncpeer.protocol.swarm_id import SwarmId
from tests.processes import LOOPBACK, ROOT, digest, free_port, make_file, tree, wait_for

MIB = 1 << 20


@pytest.fixture
def source(tmp_path):
    return make_file(tmp_path / "weights.bin", 9 * MIB + 12345)


def test_fetchers_given_only_the_id_find_each_other_and_relay(run, tmp_path):
    source = make_file(tmp_path / "weights.bin", 40 * MIB)
    port = free_port()
    listen = ("--listen", f"127.0.0.1:{port}")
    seeder, swarm_id = run.seed(source, *listen, code=None)
    assert seeder.out == swarm_id + "\n"
    seeder.says(f"sncpeer fetch {swarm_id}")
    seeder.stop()

    # Fetchers that start before their origin wait for it, and the id is the same again.
    fetchers = [run.fetch(swarm_id, f"copy{i}") for i in range(4)]
    for fetcher in fetchers:
        fetcher.says(f"cannot reach 127.0.0.1:{port} (connection refused)")
    seeder, again = run.seed(source, *listen, "--upload-limit=8MB", "--log-format=json", code=None)
    assert again == swarm_id
    for i, fetcher in enumerate(fetchers):
        result = fetcher.wait().result()
        assert fetcher.out.count("\n") == 1
        assert set(result) >= {"path", "bytes", "seconds", "received_bytes", "overhead"}
        assert result["path"] == str(tmp_path / f"copy{i}")
        assert result["bytes"] == 40 * MIB
        assert result["overhead"] == pytest.approx(result["received_bytes"] / (40 * MIB) - 1)
        assert digest(result["path"]) == digest(source)
    events = [json.loads(line) for line in seeder.stop().err.splitlines()]
    copies = max(event.get("sent_bytes", 0) for event in events) / (40 * MIB)
    assert 1 <= copies < 2.5  # 4 if nobody passed anything on
    assert swarm_id not in seeder.err


@pytest.mark.parametrize("size", [0, 1, 32768 * 64 + 1])
def test_any_length_works_and_the_name_is_kept(run, tmp_path, size):
    source = make_file(tmp_path / "a name", size)
    (tmp_path / "there").mkdir()
    _, swarm_id = run.seed(source)
    run("fetch", swarm_id, *LOOPBACK, cwd=tmp_path / "there").wait()
    assert tree(tmp_path / "there") == {b"a name": (digest(source), False)}


def test_the_id_can_come_from_a_file_from_stdin_or_from_the_environment(run, source, tmp_path):
    _, swarm_id = run.seed(source, "--id-file", "id")
    assert (tmp_path / "id").read_text() == swarm_id + "\n"
    (tmp_path / "notepad").write_text(f"  {swarm_id} \r\n", "utf-16")
    fetchers = [
        run.fetch("@notepad", "a"),
        run.fetch("-", "b", stdin=swarm_id.encode("utf-8-sig")),
        run("fetch", "-o", "c", *LOOPBACK, env={"SNCPEER_ID": swarm_id}),
    ]
    for fetcher, name in zip(fetchers, "abc", strict=True):
        fetcher.wait()
        assert digest(tmp_path / name) == digest(source)


def test_a_different_file_is_replaced_only_with_force(run, source, tmp_path):
    _, swarm_id = run.seed(source)
    (tmp_path / "copy").write_text("precious")
    run.fetch(swarm_id, "copy").fails(4, "copy", "--force")
    slow = run.fetch(swarm_id, "copy", "--force", "--download-limit", "200kB")
    slow.says("fetching")
    slow.stop(signal.SIGINT, 130)
    assert (tmp_path / "copy").read_text() == "precious"
    run.fetch(swarm_id, "copy", "--force").wait()
    assert digest(tmp_path / "copy") == digest(source)


def test_mistakes_get_one_line_and_their_exit_code(run, source):
    seeder, swarm_id = run.seed(source)
    taken = str(SwarmId.parse(swarm_id).addresses[0])
    mistyped = swarm_id[:20] + ("a" if swarm_id[20] != "a" else "b") + swarm_id[21:]
    cases = [
        (run.fetch(mistyped, "copy"), "mistyped"),
        (run("fetch", *LOOPBACK), "no swarm id"),
        (run("fetch", "@nowhere", *LOOPBACK), "nowhere"),
        (run("seed", "nothing\x1b[31m", *LOOPBACK), r"nothing\x1b[31m does not exist"),
        (run("seed", source, "--listen", taken), "already in use"),
        (run("seed", source, "--listen", "7420"), "--listen"),
        (run("seed", source, "--code", "chunked:k=100,d=32", *LOOPBACK), "divides k"),
        (run("seed", source, "--upload-limit", "fast", *LOOPBACK), "--upload-limit"),
        (run.fetch(swarm_id, "copy", "--linger", "soon"), "--linger"),
        (run.fetch(source, "copy"), f"@{source}"),
        (run("seed"), "sncpeer seed --help"),
    ]
    for process, words in cases:
        process.fails(2, words)
        assert process.err.count("\n") == 1
    seeder.stop(signal.SIGINT)
    run.fetch(swarm_id, "copy", "--timeout", "1").fails(3, taken, "connection refused")


def test_a_peer_that_can_only_dial_out_still_sends_and_receives(run, source, tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        nowhere = ("--advertise", f"127.0.0.1:{unheard.getsockname()[1]}")
        first = f"127.0.0.1:{free_port()}"
        seeder, swarm_id = run.seed(source, *nowhere, "--peer", first)
        reachable = run.fetch(swarm_id, "a", "--listen", first, "--linger", "forever")
        reachable.result()
        seeder.stop()
        last = f"127.0.0.1:{free_port()}"
        hidden = run.fetch(swarm_id, "b", *nowhere, "--peer", first, "--linger", "forever")
        hidden.result()
        reachable.stop()
        hidden.stop()
        # The finished copy transfers nothing, and serves as a second seeder.
        again = run.fetch(swarm_id, "b", *nowhere, "--peer", last, "--peer", first, "--linger=60")
        run.fetch(swarm_id, "a", "--listen", first, "--timeout", "1").fails(3)
        seeder, _ = run.seed(source, *nowhere, "--listen", first)
        assert again.result()["received_bytes"] == 0
        seeder.stop()
        run.fetch(swarm_id, "c", "--listen", last).wait()
    assert digest(tmp_path / "c") == digest(source)


def test_a_mute_process_completes_several_segments(run, source, tmp_path):
    _, swarm_id = run.seed(source)
    run.fetch(swarm_id, "alone", "--linger=0", "--no-feedback").wait()
    assert digest(tmp_path / "alone") == digest(source)


def test_a_whole_swarm_finishes_without_feedback(run, source, tmp_path):
    _, swarm_id = run.seed(source, "--no-feedback", "--upload-limit=10MB")
    peers = [run.fetch(swarm_id, f"copy{i}", "--no-feedback", "--linger=forever") for i in range(3)]
    assert {digest(peer.result()["path"]) for peer in peers} == {digest(source)}


def test_without_the_extension_it_works_and_says_that_it_is_slow(run, tmp_path):
    assert gf.kernel() in run("--version").wait().out
    slow = {"SNCPEER_KERNEL": "galois", "SNCPEER_LINKS": "python"}
    source = make_file(tmp_path / "small", 50_000)
    _, swarm_id = run.seed(source, "--schedule", "paper")
    assert "very slow" in run.fetch(swarm_id, "copy", env=slow).wait().err
    assert digest(tmp_path / "copy") == digest(source)


def test_help_imports_nothing_heavy():
    script = "import sys, sncpeer.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert "click" in loaded
    assert not {"numpy", "msgspec", "asyncio", "rich", "structlog", "galois"} & set(loaded)


def test_a_terminal_gets_a_bar_in_which_the_name_is_only_text(run, tmp_path):
    source = make_file(tmp_path / "[red]x\x1b[2J:smile:", 3 * MIB)
    (tmp_path / "there").mkdir()
    _, swarm_id = run.seed(source, "--upload-limit", "2MB")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "sncpeer", "fetch", swarm_id, "-o", tmp_path / "there"]
    env = {"TERM": "xterm", "COLUMNS": "120", "LANG": "C.UTF-8"}
    with subprocess.Popen([*command, *LOOPBACK], stderr=theirs, env=env, cwd=ROOT) as process:
        os.close(theirs)
        screen = b""
        with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
            while True:
                screen += terminal.read(4096)
    assert process.returncode == 0
    assert b"\x1b[2J" not in screen
    assert r"fetching [red]x\x1b[2J:smile:" in screen.decode()
    assert "━" in screen.decode()
    assert re.search(r"\d+% of 3.0 MiB, .*/s, 0:\d\d left, 1 peer, overhead", screen.decode())


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_shell_completion(run, shell):
    assert "_SNCPEER_COMPLETE" in run("completion", shell).wait().out
    words = {"_SNCPEER_COMPLETE": "bash_complete", "COMP_WORDS": "sncpeer fetch --li"}
    offered = run(env=words | {"COMP_CWORD": "2"}).wait().out
    assert offered.split() == ["plain,--linger", "plain,--listen"]


def test_sigterm_while_lingering_is_success(run, source, tmp_path):
    _, swarm_id = run.seed(source)
    fetcher = run.fetch(swarm_id, "copy", "--linger", "forever")
    wait_for((tmp_path / "copy").exists)
    fetcher.result()
    fetcher.stop(code=0)
