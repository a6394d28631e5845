"""What a manifest says of content that is read from a URL. The URL itself is never in it.

Such content is known by its version before any of it is read. So its blocks' digests are not in the
manifest, and come later from whichever peer has read the block.
"""

import hashlib
import re
from typing import Annotated, NamedTuple, Protocol

from msgspec import Meta, Struct

_CRCS = {
    "crc32": ("CRC32-ISO-HDLC", 4),
    "crc32c": ("CRC32-ISCSI", 4),
    "crc64nvme": ("CRC64-NVME", 8),
}
_ALGORITHMS = "|".join(["sha256", "sha1", "git", "md5", *_CRCS])
_CHECK = re.compile(rf"({_ALGORITHMS})(?:/([1-9][0-9]{{5,12}}))?:([0-9a-f]{{8,64}})")
_NAME = r"[\w][\w.-]{0,199}"


class Provenance(Struct, frozen=True, forbid_unknown_fields=True):
    version: Annotated[str, Meta(pattern=r"\A[0-9a-f]{40,64}\Z")]  # a commit, or a digest of ETags
    checks: tuple[str, ...]  # for each entry, the source's own digest of it, or nothing
    # Of a Hugging Face repository: its folder in that cache, and the branch that was asked for.
    repository: Annotated[str, Meta(pattern=rf"\A((models|datasets)--{_NAME})?\Z")] = ""
    branch: Annotated[str, Meta(pattern=rf"\A({_NAME}(/{_NAME}){{0,7}})?\Z")] = ""

    def __post_init__(self) -> None:
        if not all(is_check(check) for check in self.checks if check):
            raise ValueError("a file's digest is of an unknown kind")


def is_check(text: str) -> bool:
    return bool(_CHECK.fullmatch(text))


class FileCheck(NamedTuple):
    algorithm: str
    part_bytes: int  # if not 0, the digest is of the digests of parts of this size, as on S3
    digest: str

    @classmethod
    def parse(cls, text: str) -> "FileCheck":
        match = _CHECK.fullmatch(text)
        assert match is not None
        return cls(match[1], int(match[2] or 0), match[3])

    @property
    def is_guess(self) -> bool:
        """An ETag is not always an MD5, and the parts of an upload need not be equal."""
        return self.algorithm == "md5" or self.part_bytes > 0


class _Hash(Protocol):
    def update(self, data: bytes | memoryview, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, model: str, size: int) -> None:
        import anycrc  # few fetches need it

        self._model, self._size, self._value = anycrc.Model(model), size, 0

    def update(self, data: bytes | memoryview) -> None:
        self._value = self._model.calc(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


class FileHasher:
    """Takes a file's bytes in order."""

    def __init__(self, check: str, size: int) -> None:
        self._check = FileCheck.parse(check)
        self._whole, self._part, self._in_part = self._new(), self._new(), 0
        if self._check.algorithm == "git":
            self._whole.update(b"blob %d\0" % size)

    def update(self, data: memoryview) -> None:
        if not (step := self._check.part_bytes):
            self._whole.update(data)
        while step and data:
            part, data = data[: step - self._in_part], data[step - self._in_part :]
            self._part.update(part)
            self._in_part += len(part)
            if self._in_part == step:
                self._end_part()

    def matches(self) -> bool:
        if self._in_part:
            self._end_part()
        return self._whole.digest().hex() == self._check.digest

    def _end_part(self) -> None:
        self._whole.update(self._part.digest())
        self._part, self._in_part = self._new(), 0

    def _new(self) -> _Hash:
        name = self._check.algorithm.replace("git", "sha1")
        return _Crc(*_CRCS[name]) if name in _CRCS else hashlib.new(name, usedforsecurity=False)
