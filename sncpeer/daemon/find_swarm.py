"""Which of the daemon's swarms a user means by a path, a URL, a channel's name or a key."""

import os
import re
from collections.abc import Callable
from typing import Any

from sncpeer.errors import UsageError
from sncpeer.remote.url import is_url, parse_url
from sncpeer.text import printable

_KEY_START = re.compile(r"[0-9a-f]{4,16}")  # fewer digits match by accident too easily


def key_named(word: str, swarms: list[dict[str, Any]]) -> str:
    """`swarms` is as in the daemon's status."""
    start = word.strip().lower()
    keys = {s["key"] for s in swarms if _KEY_START.fullmatch(start) and s["key"].startswith(start)}
    # Following links asks the disk, and one that hangs may be why the swarm is being removed.
    keys |= _at(word, swarms, os.path.abspath)
    keys = keys or {s["key"] for s in swarms if s.get("channel") == word}
    if is_url(word):
        keys = {s["key"] for s in swarms if s.get("url") == parse_url(word).shown}
    keys = keys or _at(word, swarms, os.path.realpath)
    if len(keys) == 1:
        return str(keys.pop())
    if keys:
        listed = ", ".join(sorted(keys))
        raise UsageError(f"{printable(word)} fits several swarms; give one of the keys {listed}")
    raise UsageError(
        "the daemon has no such swarm; give an id, or a path or key from `sncpeer status`"
    )


def _at(path: str, swarms: list[dict[str, Any]], plain: Callable[[str], str]) -> set[str]:
    def places(swarm: dict[str, Any]) -> list[str]:
        # Until it is complete, a fetch's path may be the folder that the result goes into.
        inside = [] if swarm["complete"] else [os.path.join(swarm["path"], swarm["name"])]
        return [swarm["path"], *inside]

    wanted = plain(path)
    return {swarm["key"] for swarm in swarms if wanted in map(plain, places(swarm))}
