"""The patterns of `--exclude` and `--only`, which follow the rules of a .gitignore file."""

import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sncpeer.errors import UsageError
from sncpeer.text import printable

if TYPE_CHECKING:
    from pathspec import PathSpec


class Patterns:
    def __init__(self, flag: str, globs: Sequence[str]) -> None:
        self._flag = flag
        self.unused = {glob: self._parse([glob.removeprefix("!")]) for glob in globs}
        self._all = self._parse(globs)

    def match(self, path: bytes, is_folder: bool) -> bool:
        """`path` is below the content's root."""
        text = os.fsdecode(path) + "/" * is_folder
        if self.unused:
            self.unused = {g: each for g, each in self.unused.items() if not each.match_file(text)}
        return self._all.match_file(text)

    def check_used(self, content: str, advice: str) -> None:
        """A pattern that has met nothing is most likely mistyped."""
        for glob in self.unused:
            raise UsageError(
                f"{self._flag} '{printable(glob)}' matches nothing in {content}; {advice}, "
                "and write the pattern as in a .gitignore file there"
            )

    def _parse(self, globs: Sequence[str]) -> "PathSpec":  # type: ignore[type-arg,unused-ignore]
        from pathspec import GitIgnoreSpec

        try:
            return GitIgnoreSpec.from_lines(globs)
        except (ValueError, re.error):
            raise UsageError(
                f"{self._flag} '{printable(globs[-1])}' is not a pattern; "
                "write it as in a .gitignore file"
            ) from None
