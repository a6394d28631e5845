import os
import subprocess
import sys
from pathlib import Path

import pytest

from sncpeer import cores
from tests.processes import ROOT

ASK = "from sncpeer.cores import usable_cores; print(usable_cores())"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="this needs Linux")


def cores_after(setup):
    return int(subprocess.check_output([sys.executable, "-c", f"{setup}\n{ASK}"], cwd=ROOT))


@linux_only
def test_affinity_counts():
    assert cores_after("import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])") == 1


@pytest.mark.parametrize(
    ("groups", "mount", "files", "quotas"),
    [
        ("0::/a/b", "/ cgroup2", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 1"}, [2.5]),
        ("0::/", "/ cgroup2", {"cpu.max": "50000 100000\n"}, [0.5]),
        ("0::/pod/c", "/pod cgroup2", {"c/cpu.max": "3 1", "d/cpu.max": "1 1"}, [3]),
        (
            "5:cpuset:/x\n4:cpu,cpuacct:/docker/c",
            "/docker/c cgroup",
            {"cpu.cfs_quota_us": "150000\n", "cpu.cfs_period_us": "100000\n"},
            [1.5],
        ),
        ("4:cpu:/", "/ cgroup", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, []),
        ("", "/ cgroup2", {"cpu.max": "1 1"}, []),
    ],
    ids=["above", "namespace", "subtree", "v1", "v1 unlimited", "no group"],
)
def test_quotas_are_found_in_every_layout(tmp_path, groups, mount, files, quotas):
    root, kind = mount.split()
    (tmp_path / "cgroup").write_text(groups + "\n")
    line = f"30 23 0:26 {root} {tmp_path}/c\\040g rw shared:4 - {kind} cgroup rw,cpu,cpuacct\n"
    (tmp_path / "mountinfo").write_text(line)
    for name, text in files.items():
        path = Path(tmp_path, "c g", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert list(cores._quotas(tmp_path)) == quotas


@linux_only
def test_a_quota_is_rounded_up_and_never_adds_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    for quotas, expected in (([], 8), ([0.1], 1), ([6, 2.5], 3), ([64], 8)):
        monkeypatch.setattr(cores, "_quotas", lambda _, quotas=quotas: quotas)
        assert cores.usable_cores() == expected
