"""The cores and memory that this process may use: in a container, far less than the host has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from sncpeer import mounts
from sncpeer.mounts import text


def usable_cores() -> int:
    """The least of the affinity mask and every CPU quota above us, rounded up. At least 1."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, math.ceil(min([cores, *_quotas(mounts.SELF)])))


def usable_memory() -> int:
    """The least of the machine's memory and every limit above us, in bytes."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"  # the last is version 1's
    groups = _groups(mounts.SELF, "memory")
    found = (text(group / name).strip() for group in groups for name in names)
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *(int(limit) for limit in found if limit.isdigit())])


def _quotas(process: Path) -> Iterator[float]:
    for group in _groups(process, "cpu"):
        # Version 2 has both figures in one file. No quota is "max" there, and -1 in version 1.
        words = text(group / "cpu.max").split() or [
            text(group / name) for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        ]
        with suppress(ValueError):
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                yield quota / period


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control groups and of all those above them that we can see."""
    table = mounts.table(process)
    for line in filter(None, text(process / "cgroup").split("\n")):
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for _, root, folder, kind, options, _ in table:
            is_version_1 = kind == "cgroup" and controller in options
            if not (is_version_1 if controllers else kind == "cgroup2"):
                continue
            yield folder
            # A container's mount shows only a part of the tree, which begins at `root`.
            with suppress(ValueError):
                for name in PurePosixPath(group).relative_to(root).parts:
                    folder /= name
                    yield folder
