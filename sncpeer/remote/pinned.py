"""One version of what is at a URL, as a manifest and the means to read it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
from blake3 import blake3

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import UsageError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest, check_limits
from sncpeer.protocol.names import Kind, Tree, TreeBuilder
from sncpeer.protocol.provenance import Provenance
from sncpeer.remote.remote import Listing, Remote, RemoteFile
from sncpeer.remote.url import BucketUrl, HubUrl, Url
from sncpeer.storage.read.patterns import Patterns
from sncpeer.text import printable

_Folder = dict[bytes, "_Folder | RemoteFile"]


@dataclass(frozen=True)
class Pinned:
    remote: Remote
    manifest: Manifest
    files: dict[int, RemoteFile]  # by the manifest's entry


@contextmanager
def needs_extra(extra: str, what: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise UsageError(
            f"{what} needs the package {error.name}; run `pip install 'sncpeer[{extra}]'`"
        ) from None


def open_remote(url: Url, patience: float, scratch: Path) -> Remote:
    """The clients are slow to import, so only the one that is needed is."""
    if isinstance(url, HubUrl):
        with needs_extra("hf", "hf://"):
            from sncpeer.remote.hub import HubRepository
        return HubRepository(url, patience)
    if isinstance(url, BucketUrl):
        with needs_extra("s3", "s3://"):
            from sncpeer.remote.s3 import Bucket
        return Bucket(url, patience)
    from sncpeer.remote.web import WebFile

    return WebFile(url, patience, scratch)


def pin(
    remote: Remote, only: Sequence[str] = (), exclude: Sequence[str] = (), code: str | None = None
) -> Pinned:
    """The same version and patterns give the same manifest on every machine."""
    patterns = Patterns("--only", only) if only else Patterns("--exclude", exclude)

    def is_wanted(path: str) -> bool:
        names = path.encode().split(b"/")
        ways = [(b"/".join(names[: at + 1]), at + 1 < len(names)) for at in range(len(names))]
        return (True in [patterns.match(*each) for each in ways]) == bool(only)

    listing = remote.listing(is_wanted if only or exclude else lambda _: True)
    patterns.check_used(remote.shown, "look at the names of its files")
    if only and not listing.files:
        raise UsageError(f"--only leaves nothing of {remote.shown} to fetch; check the patterns")
    try:
        tree, files = _tree(listing, remote.shown)
        layout = Layout.for_content(tree.total_bytes, parse_code(code or DEFAULT_CODE))
        check_limits(tree, layout)
        # An ETag tells apart only the versions of one URL: nginx makes it of the time and the size.
        marks = [remote.name, *(file.tag for file in files.values())]
        tags = blake3(msgspec.msgpack.encode(marks)).hexdigest()
        fields = {
            "version": listing.commit or tags,
            "checks": [files[entry].check if entry in files else "" for entry in range(len(tree))],
            "repository": listing.repository,
            "branch": listing.branch,
        }
        provenance = msgspec.convert(fields, Provenance)
    except UsageError:
        raise
    except (ValueError, msgspec.ValidationError) as error:
        raise UsageError(
            f"cannot take {remote.shown}: {printable(str(error))}; pick a part of it"
        ) from None
    return Pinned(remote, Manifest.without_digests(tree, layout, provenance), files)


def _tree(listing: Listing, shown: str) -> tuple[Tree, dict[int, RemoteFile]]:
    root: _Folder | RemoteFile
    if len(listing.files) == 1 and not listing.files[0].path:
        root = listing.files[0]
    else:
        root = _folders(listing.files, shown)
    builder, files = TreeBuilder(), {}
    waiting = [(0, listing.name.encode(), root)]
    for parent, name, node in waiting:  # which grows, so that the order is breadth first
        if isinstance(node, RemoteFile):
            files[builder.add(parent, name, Kind.FILE, node.size)] = node
        else:
            entry = builder.add(parent, name, Kind.FOLDER, 0)
            waiting += [(entry, child, node[child]) for child in sorted(node)]
    return builder.build(), files


def _folders(files: Sequence[RemoteFile], shown: str) -> _Folder:
    root: _Folder = {}
    for file in files:
        *folders, name = names = file.path.encode().split(b"/")
        folder: _Folder | RemoteFile = root
        for each in folders:
            folder = folder.setdefault(each, {}) if isinstance(folder, dict) else folder
        is_odd = any(each in (b"", b".", b"..") or b"\0" in each for each in names)
        if is_odd or not isinstance(folder, dict) or name in folder:
            why = "is no valid path" if is_odd else "would be both a file and a folder"
            raise UsageError(
                f"'{printable(file.path)}' in {shown} {why}; rename it, or leave it out with "
                "--only or --exclude"
            )
        folder[name] = file
    return root
