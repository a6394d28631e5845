"""One file over HTTP. It is pinned by its ETag, or else by its time."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from sncpeer import limits
from sncpeer.errors import DiskError
from sncpeer.remote.http_client import Answer, HttpClient, basic_authorization, explained
from sncpeer.remote.remote import (
    CHUNK_BYTES,
    Changed,
    Listing,
    Missing,
    OutOfReach,
    Remote,
    RemoteFile,
    TryAgain,
    Wanted,
)
from sncpeer.remote.url import WebUrl
from sncpeer.text import printable


class WebFile(Remote):
    def __init__(self, url: WebUrl, patience: float, scratch: Path) -> None:
        """A file that cannot be read in parts is first saved whole, in the folder `scratch`."""
        super().__init__(url, patience)
        self._url, self._scratch = url.parts.geturl(), scratch
        name = unquote(url.parts.path.rpartition("/")[2], errors="replace")
        self._name = (
            name if name.strip(".") and "/" not in name and name.isprintable() else "download"
        )
        self._client = HttpClient(self._url, basic_authorization(self._url), self.shown)
        self._saved: IO[bytes] | None = None

    def listing(self, wanted: Wanted) -> Listing:
        wanted(self._name)
        return Listing(self._name, [self._tried(self._probe) or self._tried(self._save)])

    def close(self) -> None:
        super().close()
        self._client.close()
        self._saved = None  # it closes once no thread is reading it

    def _probe(self) -> RemoteFile | None:
        """With GET, as a signed link is good for one method only."""
        with self._client.get(self._url, {"Range": "bytes=0-0"}) as answer:
            self.has_answered = True
            if answer.status == 200:
                return self._keep(answer)
            if answer.status not in (206, 416):
                raise self._refusal(answer.status)
            return RemoteFile("", answer.span[2], "", tag) if (tag := _tag(answer)) else None

    def _save(self) -> RemoteFile:
        with self._client.get(self._url, {}) as answer:
            if answer.status != 200:
                raise self._refusal(answer.status)
            return self._keep(answer)

    def _keep(self, answer: Answer) -> RemoteFile:
        """Only a single answer is sure to be a single version."""
        digest, size = hashlib.sha256(), 0
        with self._on_disk():
            saved = self._saved = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        for chunk in answer.chunks:
            self._check_stopped()
            if (size := size + len(chunk)) > limits.MAX_CONTENT_BYTES:
                raise OutOfReach(f"{self.shown} sends without end; check the URL")
            digest.update(chunk)
            with self._on_disk():
                saved.write(chunk)
                saved.flush()
            self.saved_bytes = size
        return RemoteFile("", size, f"sha256:{digest.hexdigest()}")

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DiskError(
                f"cannot save {self.shown} in {printable(self._scratch)}: {error.strerror}; "
                "its server gives it only whole, so it needs room there twice"
            ) from error

    @contextmanager
    def _open(self, file: RemoteFile, start: int, stop: int) -> Iterator[Iterator[bytes]]:
        if saved := self._saved:
            with self._on_disk():
                places = range(start, stop, CHUNK_BYTES)
                yield (os.pread(saved.fileno(), min(CHUNK_BYTES, stop - at), at) for at in places)
            return
        with self._client.get(self._url, {"Range": f"bytes={start}-{stop - 1}"}) as answer:
            if answer.status in (404, 410, 416):
                raise Changed(self.shown)
            if answer.status not in (200, 206):
                raise self._refusal(answer.status)
            if not answer.span:
                raise TryAgain("it no longer gives ranges")
            if (_tag(answer), answer.span[2]) != (file.tag, file.size):
                raise Changed(self.shown)
            if answer.span[0] != start:
                raise TryAgain("it gives another range than was asked for")
            yield answer.chunks

    def _refusal(self, status: int) -> Exception:
        cause = f"cannot read {self.shown}: {explained(status)}"
        if status in (404, 410):
            return Missing(f"{cause}; check the URL")
        return OutOfReach(f"{cause}; check your login, or get a new link if it has expired")


def _tag(answer: Answer) -> str:
    """Of a range. A weak ETag does not promise the same bytes."""
    etag = answer.headers.get("ETag", "")
    tag = answer.headers.get("Last-Modified", "") if etag.startswith("W/") or not etag else etag
    return tag if answer.span else ""
