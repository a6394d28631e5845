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
    options: list[str]  # of its file system
    source: str


def table(process: Path = SELF) -> list[Mount]:
    lines = text(process / "mountinfo").split("\n")
    return [_mount(line.split(" ")) for line in lines if " - " in line]


def _mount(row: list[str]) -> Mount:
    # Six fields, any number of tags, a dash, the kind, the source and the options.
    point, kind = Path(_unescaped(row[4])), row[row.index("-", 6) + 1]
    return Mount(int(row[0]), _unescaped(row[3]), point, kind, row[-1].split(","), row[-2])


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


def mount_above(path: Path) -> Mount | None:
    """The mount that a path is on, or would be on if it existed."""
    return next(filter(None, map(mount_of, (path, *path.absolute().parents))), None)


def text(path: Path) -> str:
    """One of the kernel's files, or nothing where this system does not have it."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    if "\\" not in field:
        return field
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
