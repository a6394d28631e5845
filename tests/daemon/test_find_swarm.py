from types import SimpleNamespace

import pytest

from sncpeer.cli import add_remove
from sncpeer.daemon import client
from sncpeer.daemon.find_swarm import key_named
from sncpeer.errors import UsageError
from tests.daemon.test_daemon import start, swarms
from tests.processes import make_file


@pytest.fixture
def listed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path)
    rows = ("abcd01", "a", True), ("abcd02", "", False), ("ffff03", "abcd01", True)
    return [
        {"key": key.ljust(16, "0"), "path": str(tmp_path / path), "complete": done, "name": "n"}
        for key, path, done in rows
    ]


def test_paths_and_keys(listed):
    words = {"a": "abcd01", "./x/../a/": "abcd01", "link/a": "abcd01", "n": "abcd02"}
    for word, key in (words | {"ABCD02": "abcd02", "ffff": "ffff03", "./abcd01": "ffff03"}).items():
        assert key_named(word, listed).startswith(key)


@pytest.mark.parametrize(
    ("word", "reason"), [("abcd", "several"), ("abcd01", "several"), ("f", "no such swarm")]
)
def test_nothing_is_guessed(listed, word, reason):
    with pytest.raises(UsageError, match=reason):
        key_named(word, listed)


def test_add_waits_for_a_daemon_and_remove_takes_the_path(run, tmp_path, monkeypatch):
    source = make_file(tmp_path / "source", 10)
    pauses = []

    def starting(_):
        pauses.append(start(run))

    with monkeypatch.context() as patch:
        patch.setattr(client, "time", SimpleNamespace(monotonic=lambda: 0, sleep=starting))
        add_remove.add.main([str(source)], standalone_mode=False)
    assert (len(pauses), list(swarms())) == (1, ["source"])
    run("remove", "source").wait()
    assert not swarms()
