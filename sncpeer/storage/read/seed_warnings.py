"""Warnings for `seed`: the links and permissions that will not arrive as they are here."""

import os
import stat
from collections import Counter, defaultdict

from sncpeer.text import listed, printable

_MOST_NAMED = 3
_LINKS = "links will arrive as copies of their files", "--archive keeps them as links"
_HARD_LINKS = "hard links will arrive as separate copies", "--archive keeps them"
_PRIVATE = "what is private will arrive readable by others", "--archive keeps permissions"
_SETUID = "setuid and setgid are never sent", "set them on arrival if they are needed"


class SeedWarnings:
    def __init__(self, archive: bool) -> None:
        self._archive = archive
        self._counts: Counter[tuple[str, str]] = Counter()
        self._names: defaultdict[tuple[str, str], list[str]] = defaultdict(list)

    def note(self, path: bytes, status: os.stat_result, is_link: bool, is_repeat: bool) -> None:
        """`status` is of what will be sent. `is_repeat`: an earlier entry is the same file."""
        if stat.S_ISREG(status.st_mode) and status.st_mode & (stat.S_ISUID | stat.S_ISGID):
            self._add(_SETUID, path)
        if not self._archive:
            if is_link or is_repeat:
                self._add(_LINKS if is_link else _HARD_LINKS, path)
            if not status.st_mode & stat.S_IROTH:
                self._add(_PRIVATE, path)

    def lines(self) -> list[str]:
        return [
            f"{loss} ({listed(self._names[loss, advice], count)}); {advice}"
            for (loss, advice), count in self._counts.items()
        ]

    def _add(self, kind: tuple[str, str], path: bytes) -> None:
        self._counts[kind] += 1
        if self._counts[kind] <= _MOST_NAMED:
            self._names[kind].append(printable(path))
