"""Where an archive's links lead, as far as its own names can tell."""

from enum import Enum, auto
from functools import cache

from sncpeer.protocol.names import Tree

_MOST_HOPS = 40  # as Linux allows


class Astray(Enum):
    OUTSIDE = auto()  # of the content
    ABSOLUTE = auto()  # to a path from the root of whichever machine it is on
    NOWHERE = auto()


def destinations(tree: Tree) -> dict[int, int | Astray]:
    """For each link, the file or folder in which it ends."""
    targets = tree.archive.targets if tree.archive else {}

    @cache
    def children(folder: int) -> dict[bytes, int]:
        return {tree.name(entry): entry for entry in tree.children(folder)}

    def follow(link: int) -> int | Astray:
        at, ahead, hops = tree.parents.item(link), [tree.name(link)], 0
        while ahead:
            name = ahead.pop()
            if not tree.is_folder(at):
                return Astray.NOWHERE
            if name == b"..":
                if at == 0:
                    return Astray.OUTSIDE
                at = tree.parents.item(at)
            elif name not in (b"", b"."):
                if (entry := children(at).get(name)) is None or hops > _MOST_HOPS:
                    return Astray.NOWHERE
                if entry not in targets:
                    at = entry
                elif targets[entry].startswith(b"/"):
                    return Astray.ABSOLUTE
                else:
                    ahead += reversed(targets[entry].split(b"/"))
                    hops += 1
        return at

    return {link: follow(link) for link in targets}
