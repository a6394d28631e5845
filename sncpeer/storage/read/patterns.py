"""The patterns of `--exclude` and `--only`, which follow the rules of a .gitignore file.

As in git, a pattern is tried on each entry by itself, and the last one that matches decides.
Callers treat all that lies in a matching folder as matching too.
"""

import os
import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from sncpeer.errors import UsageError
from sncpeer.text import printable

_GRAPH = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, [*range(32), 127])),
    b"digit": string.digits,
    b"graph": _GRAPH,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPH + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}
_TOKEN = re.compile(
    rb"(?P<folders>(?<![^/])\*{2,}/)|(?P<all>(?<![^/])\*{2,}\Z)|(?P<name>\*+)|(?P<one>\?)"
    rb"|\[(?P<not>[!^]?+)(?P<set>\]?+(?:\[:\w*:\]|\\.|[^]\\])*+)\]|(?P<plain>\\.|[^[\\])",
    re.S,
)
_WILDCARDS = {"folders": rb"(?:.*/)?", "all": rb".*", "name": rb"[^/]*", "one": rb"[^/]"}
_SET_ITEM = re.compile(rb"\[:(\w*):\]|\\?(.)(?:-\\?(.))?", re.S)
_TRAILING_SPACES = re.compile(rb"((?:\\.|.)*?) *", re.S)


class _Pattern(NamedTuple):
    regex: re.Pattern[bytes]
    is_anchored: bool  # it is for the whole path, and not for the last name in it
    is_for_folders: bool
    is_negated: bool

    def fits(self, path: bytes, is_folder: bool) -> bool:
        subject = path if self.is_anchored else path.rpartition(b"/")[2]
        return (is_folder or not self.is_for_folders) and bool(self.regex.fullmatch(subject))


class Patterns:
    def __init__(self, flag: str, globs: Sequence[str]) -> None:
        self._flag = flag
        self.unused = {glob: self._parse(glob) for glob in globs}
        self._last_first = [self.unused[glob] for glob in reversed(globs)]

    def match(self, path: bytes, is_folder: bool) -> bool:
        """`path` is below the content's root."""
        if self.unused:
            self.unused = {g: p for g, p in self.unused.items() if not p.fits(path, is_folder)}
        last = next((each for each in self._last_first if each.fits(path, is_folder)), None)
        return last is not None and not last.is_negated

    def check_used(self, content: str, advice: str) -> None:
        """A pattern that has met nothing is most likely mistyped."""
        for glob in self.unused:
            raise UsageError(
                f"{self._flag} '{printable(glob)}' matches nothing in {content}; {advice}, "
                "and write the pattern as in a .gitignore file there"
            )

    def _parse(self, glob: str) -> _Pattern:
        trimmed = _TRAILING_SPACES.fullmatch(os.fsencode(glob))
        assert trimmed is not None
        text = trimmed[1].removeprefix(b"!")
        body = text.removesuffix(b"/")
        try:
            if not body or glob.startswith("#"):
                raise ValueError
            regex = re.compile(_translate(body.removeprefix(b"/")), re.S)
        except (ValueError, KeyError):
            raise UsageError(
                f"{self._flag} '{printable(glob)}' is not a pattern; "
                "write it as in a .gitignore file"
            ) from None
        return _Pattern(regex, b"/" in body, body != text, glob.startswith("!"))


def _translate(glob: bytes) -> bytes:
    parts, at = [], 0
    while at < len(glob):
        if not (token := _TOKEN.match(glob, at)):
            raise ValueError("an open bracket, or a backslash at the end")
        if token["set"]:
            members = _members(token["set"])
            allowed = (set(range(256)) - members if token["not"] else members) - set(b"/")
            parts.append(b"[%s]" % re.escape(bytes(sorted(allowed))) if allowed else b"(?!)")
        else:
            parts.append(_WILDCARDS.get(token.lastgroup or "") or re.escape(token[0][-1:]))
        at = token.end()
    return b"".join(parts)


def _members(items: bytes) -> set[int]:
    members: set[int] = set()
    for name, first, last in _SET_ITEM.findall(items):
        if first:
            members.update(first, range(first[0], (last or first)[0] + 1))
        else:
            members.update(_CLASSES[name].encode())
    return members
