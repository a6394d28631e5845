"""What an archive's tree has beyond names and sizes: permissions, times, and where links lead."""

from typing import NamedTuple

import numpy as np

from sncpeer import limits

MODE_BITS = 0o1777  # permissions and the sticky bit; never setuid or setgid
_MODE_TYPE = np.dtype("<u2")
_TIME_TYPE = np.dtype("<i8")
_ENTRY_TYPE = np.dtype("<u4")
_LATEST = (1 << 63) - 1


class Columns(NamedTuple):
    modes: bytes  # for each entry
    times: bytes  # for each entry, in nanoseconds
    targets: bytes  # for each link, followed by a zero byte
    originals: bytes  # for each hard link, the entry that has its bytes


class Archive:
    """Checks its columns when made, and raises ValueError with the reason."""

    def __init__(
        self, columns: Columns, count: int, links: list[int], hard_links: list[int]
    ) -> None:
        if (
            len(columns.modes) != count * _MODE_TYPE.itemsize
            or len(columns.times) != count * _TIME_TYPE.itemsize
            or len(columns.originals) != len(hard_links) * _ENTRY_TYPE.itemsize
            or columns.targets.count(0) != len(links)
            or columns.targets[-1:] not in (b"", b"\0")
        ):
            raise ValueError("its columns differ in length")
        self.columns = columns
        self.modes = np.frombuffer(columns.modes, _MODE_TYPE)
        self.times = np.frombuffer(columns.times, _TIME_TYPE)
        self.targets = dict(zip(links, columns.targets.split(b"\0"), strict=False))
        originals = np.frombuffer(columns.originals, _ENTRY_TYPE).tolist()
        self.originals: dict[int, int] = dict(zip(hard_links, originals, strict=True))
        if (self.modes > MODE_BITS).any():
            raise ValueError("an entry has more than permissions, such as setuid")
        if not all(0 < len(target) < limits.MAX_PATH_BYTES for target in self.targets.values()):
            raise ValueError("a link's target is empty or too long")


class ArchiveBuilder:
    def __init__(self) -> None:
        self._modes, self._times = bytearray(), bytearray()
        self._targets, self._originals = bytearray(), bytearray()

    def add(self, mode: int, time: int, target: bytes = b"", original: int | None = None) -> None:
        self._modes += (mode & MODE_BITS).to_bytes(_MODE_TYPE.itemsize, "little")
        time = max(-_LATEST, min(time, _LATEST))
        self._times += time.to_bytes(_TIME_TYPE.itemsize, "little", signed=True)
        if target:
            self._targets += target + b"\0"
        if original is not None:
            self._originals += original.to_bytes(_ENTRY_TYPE.itemsize, "little")

    def build(self) -> Columns:
        return Columns(*map(bytes, (self._modes, self._times, self._targets, self._originals)))
