import pytest

from sncpeer.daemon.service import DaemonSettings
from sncpeer.errors import UsageError
from sncpeer.node.settings import load

CONFIG = """\
listen = "127.0.0.1:1"
upload-limit = "40Mbit"
download_limit = 5000000
peers = ["a.example:7420", " b.example:7420 "]
mdns = false
"""


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    (file := tmp_path / "config.toml").write_text(CONFIG)
    assert load(DaemonSettings, {}, file).listen == "127.0.0.1:1"
    monkeypatch.setenv("SNCPEER_LISTEN", "127.0.0.1:2")
    monkeypatch.setenv("SNCPEER_PEERS", "c:1, d:2")
    monkeypatch.setenv("SNCPEER_MDNS", "true")
    settings = load(DaemonSettings, {"listen": None, "peers": (), "mdns": False}, file)
    assert (settings.listen, settings.peers, settings.mdns) == (
        "127.0.0.1:2",
        ("c:1", "d:2"),
        False,
    )
    assert load(DaemonSettings, {"listen": "127.0.0.1:3"}, file).listen == "127.0.0.1:3"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_from_another_editor_reads_the_same(tmp_path, encoding):
    (clean := tmp_path / "clean").write_text(CONFIG)
    (other := tmp_path / "other").write_bytes(CONFIG.replace("\n", "  \r\n\t").encode(encoding))
    settings = load(DaemonSettings, {}, other)
    assert settings == load(DaemonSettings, {}, clean)
    assert settings.peers == ("a.example:7420", "b.example:7420")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('lisen = "x:1"', "lisen in .* did you mean listen"),
        ('upload-limit = "fast"', "upload-limit in .* not a rate"),
        ('peers = "a:1"', "peers in .* a list"),
        ('memory = "1MiB"', "memory in .* too little"),
        ("memory = 1", "memory in .* too little"),
        ('metrics = "9090"', "metrics in .* HOST:PORT"),
        ("mdns = 7", "mdns in .* boolean"),
        ('dht_nodes = ["a:1"]', "dht_nodes in .* DHT is off"),
        ("listen = ", "not TOML.* line 1"),
    ],
)
def test_errors_name_the_key(tmp_path, text, words):
    (file := tmp_path / "config.toml").write_text(text + "\n")
    with pytest.raises(UsageError, match=words):
        load(DaemonSettings, {}, file)


def test_an_error_names_the_variable(monkeypatch):
    monkeypatch.setenv("SNCPEER_SCHEDULE", "best")
    with pytest.raises(UsageError, match=r"^SNCPEER_SCHEDULE: "):
        load(DaemonSettings, {})
