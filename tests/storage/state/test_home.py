import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from sncpeer import limits
from sncpeer.errors import DiskError, UsageError
from sncpeer.storage.state.home import home, read_text, user_key, write_private
from tests.storage.helpers import make, read


def test_racing_first_runs_agree_on_one_private_key(tmp_path, monkeypatch, system_calls):
    monkeypatch.setenv("SNCPEER_HOME", str(tmp_path / "new/home"))
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: user_key(), range(8)))) == 1
    assert os.listdir(home()) == ["key"]
    assert [path.stat().st_mode & 0o777 for path in (home(), home() / "key")] == [0o700, 0o600]


def test_the_key_files_text_works_as_the_variable(monkeypatch):
    key = user_key()
    monkeypatch.setenv("SNCPEER_SECRET", "")
    assert user_key() == key
    monkeypatch.setenv("SNCPEER_SECRET", (home() / "key").read_text())
    monkeypatch.setenv("SNCPEER_HOME", str(home() / "key/unusable"))
    assert user_key() == key
    with pytest.raises(DiskError, match="SNCPEER_HOME"):
        home()


@pytest.mark.parametrize("data", [b"", b"abc", b"\xff" * 65])
def test_a_damaged_key_is_reported_and_kept(data):
    make(home() / "key", data)
    with pytest.raises(DiskError, match="damaged"):
        user_key()
    assert read(home()) == {"key": data}


def test_text_from_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, "id\r\n".encode("utf-16"))
    os.close(writing)
    assert read_text(Path(f"/dev/fd/{reading}"), "the id file") == "id\n"
    os.close(reading)


def test_text_that_cannot_be_read(tmp_path):
    make(tmp_path / "big", b"a" * (limits.MAX_TEXT_FILE_BYTES + 1))
    for name, reason in {"big": "larger than", "missing": "No such file", "": "directory"}.items():
        with pytest.raises(UsageError, match=f"the id file .*{reason}"):
            read_text(tmp_path / name, "the id file")


def test_private_text_replaces_a_file_through_a_link(place):
    (place / "link").symlink_to(make(place / "id", b"old"))
    write_private(place / "link", "new")
    assert read(place) == {"id": b"new", "link": b"new"}
    assert (place / "id").stat().st_mode & 0o777 == 0o600
    with pytest.raises(DiskError, match="cannot write"):
        write_private(place / "missing/id", "new")


def test_private_text_leaves_a_pipe_a_pipe(place):
    os.mkfifo(place / "pipe")
    with ThreadPoolExecutor(1) as pool:
        heard = pool.submit((place / "pipe").read_text)
        write_private(place / "pipe", "id")
    assert (heard.result(), (place / "pipe").is_fifo()) == ("id", True)
