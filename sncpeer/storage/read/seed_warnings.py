"""Warnings for `seed`: what will not arrive as it is here, or is not likely to be meant."""

import os
import shlex
import stat
from collections import Counter, defaultdict
from pathlib import Path

from sncpeer.protocol.names import Tree
from sncpeer.storage.read.links import Astray, destinations
from sncpeer.text import listed, printable

_MOST_NAMED = 3
_LINKS = "links will arrive as copies of their files", "--archive keeps them as links"
_HARD_LINKS = "hard links will arrive as separate copies", "--archive keeps them"
_PRIVATE = "what is private will arrive readable by others", "--archive keeps permissions"
_SETUID = "setuid and setgid are never sent", "set them on arrival if they are needed"
_BROKEN = "links lead nowhere, here as on arrival", "mend them, or leave them out with --exclude"
_ABSOLUTE = "links lead into this copy by its full path", "make them relative, as `ln -sr` does"
_EXCLUDED = "links will lead nowhere, as their targets are not sent"
_OUTSIDE = "links lead outside the content, and so perhaps nowhere on arrival"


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

    def note_links(self, tree: Tree, path: Path) -> None:
        """It blocks, as it looks at where they lead on this machine."""
        plain = f"`sncpeer seed {shlex.quote(printable(path))}`, without --archive, sends"
        for entry, end in destinations(tree).items():
            link = tree.path(entry)
            if isinstance(end, int):
                continue
            if not os.path.exists(there := path / os.fsdecode(link)):
                self._add(_BROKEN, link)
            elif end is Astray.NOWHERE:
                self._add((_EXCLUDED, "change --exclude, so that they are"), link)
            elif end is Astray.ABSOLUTE:
                # Most are to the system's own files, and a fetcher says so if it has none such.
                if there.resolve().is_relative_to(path.resolve()):
                    self._add(_ABSOLUTE, link)
            elif there.is_dir():
                self._add((_OUTSIDE, "seed a folder that holds their targets too"), link)
            else:
                self._add((_OUTSIDE, f"{plain} their files instead"), link)

    def lines(self) -> list[str]:
        return [
            f"{loss} ({listed(self._names[loss, advice], count)}); {advice}"
            for (loss, advice), count in self._counts.items()
        ]

    def _add(self, kind: tuple[str, str], path: bytes) -> None:
        self._counts[kind] += 1
        if self._counts[kind] <= _MOST_NAMED:
            self._names[kind].append(printable(path))
