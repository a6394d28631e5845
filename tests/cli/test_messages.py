"""What users type is understood, and what they are told is true."""

import shutil
import subprocess

import pytest

from sncpeer.protocol.swarm_id import SwarmId
from tests.discovery.helpers import need_ipv6
from tests.node.links.test_networks import machines  # noqa: F401 (a fixture)
from tests.processes import LOOPBACK, make_file
from tests.storage.helpers import make


def test_with_no_home_folder_the_variable_is_named(run, tmp_path):
    nobody = "env", "-u", "HOME", "-u", "SNCPEER_HOME", "-u", "XDG_STATE_HOME"
    nobody += "unshare", "--map-user=54321"
    if not shutil.which("unshare") or subprocess.run([*nobody, "true"]).returncode:
        pytest.skip("user namespaces are not permitted here")
    commands = ("seed", make_file(tmp_path / "a", 1), *LOOPBACK), ("daemon", *LOOPBACK), ["status"]
    for process in [run(*command, before=nobody) for command in commands]:
        process.fails(4, "no home folder", "SNCPEER_HOME")
    assert not (tmp_path / "~").exists()


def test_a_local_seeder_of_empty_files_with_an_id_file_and_a_doubtful_rate(run, tmp_path):
    source = make(tmp_path / "source", {"a": b"", "b": b""})
    seeder, swarm_id = run.seed(source, "--id-file", "my id", "--upload-limit", "8Mb")
    seeder.says(
        "On this machine, run:\n\n  sncpeer fetch '@my id'\n\nFor other machines, give --li"
    )
    assert "'8Mb' is read as bytes a second; write 8Mbit for bits" in seeder.err
    fetcher = run.fetch(swarm_id, "copy", "--timeout", "1,5m", "--linger", "0s").wait()
    assert "Fetched" in fetcher.err and "nothing to transfer" not in fetcher.err
    assert swarm_id not in seeder.stop().err


def test_a_port_or_a_host_alone_is_an_address(run, machines, tmp_path):  # noqa: F811
    need_ipv6()
    (near, far), source = machines, make_file(tmp_path / "source", 1000)
    near.plug(far, "eth0", "10.0.0.1", "10.0.0.2")
    near.plug(far, "eth1", "fd00::1", "fd00::2")
    cases = {
        ("--listen", ":7431"): ["10.0.0.2:7431", "[fd00::2]:7431"],
        ("--listen", "10.0.0.2"): ["10.0.0.2:7420"],
        ("--listen", ":7432", "--advertise", "far.test"): ["far.test:7432"],
        ("--listen", "[fd00::2]:0", "--advertise", ":9"): ["[fd00::2]:9"],
    }
    seeders = [run("seed", source, "--no-mdns", *flags, before=far.enter) for flags in cases]
    for seeder, expected in zip(seeders, cases.values(), strict=True):
        assert list(map(str, SwarmId.parse(seeder.line()).addresses)) == expected
        seeder.says("On the other machines, run")
    fetch = "fetch", seeders[-1].line(), "-o", "copy", "--no-mdns", "--peer", "10.0.0.2"
    run(*fetch, before=near.enter).wait()
