"""What is mounted where, as Linux tells it. Elsewhere the table is empty."""

import os
import re
from pathlib import Path
from typing import NamedTuple

SELF = Path("/proc/self")


class Mount(NamedTuple):
    number: int
    root: str  # the part of its file system that it shows
    point: Path
    kind: str


def table(process: Path = SELF) -> list[Mount]:
    rows = re.findall(r"^(\d+) \S+ \S+ (\S+) (\S+) .*? - (\S+) ", text(process / "mountinfo"), re.M)
    return [
        Mount(int(number), _unescaped(root), Path(_unescaped(point)), kind)
        for number, root, point, kind in rows
    ]


def mount_of(path: Path) -> Mount | None:
    """The mount that an existing path is on. Device numbers cannot tell: bind mounts share them."""
    try:
        descriptor = os.open(path, getattr(os, "O_PATH", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return None
    try:
        numbers = re.findall(r"^mnt_id:\s*(\d+)", text(SELF / f"fdinfo/{descriptor}"), re.M)
    finally:
        os.close(descriptor)
    return next((mount for mount in table() if str(mount.number) in numbers), None)


def text(path: Path) -> str:
    """One of the kernel's files, or nothing where this system does not have it."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
