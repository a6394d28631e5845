"""A repository on the Hugging Face hub. Its own client lists it, at one commit."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import huggingface_hub as hub
from huggingface_hub import constants, errors

from sncpeer.errors import UsageError
from sncpeer.protocol.provenance import is_check
from sncpeer.remote.http_client import HttpClient, cause_of, explained, may_pass, retry_after
from sncpeer.remote.remote import (
    SILENCE_SECONDS,
    Changed,
    Listing,
    Missing,
    OutOfReach,
    Remote,
    RemoteFile,
    TryAgain,
    Wanted,
)
from sncpeer.remote.url import HubUrl

T = TypeVar("T")


class HubRepository(Remote):
    def __init__(self, url: HubUrl, patience: float) -> None:
        super().__init__(url, patience)
        self._url, self._commit = url, ""
        self._api = hub.HfApi(os.environ.get("HF_ENDPOINT", "").rstrip("/") or None)
        self._token = f"Bearer {token}" if (token := hub.get_token()) else None
        self._client = HttpClient(self._api.endpoint, self._token, self.shown)
        self._links: dict[str, str] = {}  # to which the hub has sent us, for large files

    def listing(self, wanted: Wanted) -> Listing:
        url = self._url
        ask = partial(self._api.repo_info, repo_type=url.kind, timeout=SILENCE_SECONDS)
        self._commit = self._asked(lambda: ask(url.repository, revision=url.revision).sha or "")
        if not re.fullmatch(r"[0-9a-f]{40}", self._commit):
            raise OutOfReach(f"the hub names no commit for {self.shown}; check HF_ENDPOINT")
        files = [file for file in self._asked(self._files) if wanted(file.path)]
        if not all(is_check(file.check) for file in files):  # they are hidden from outsiders
            raise self._gated()
        branch = "" if url.revision == self._commit else url.revision
        name = url.repository.rpartition("/")[2]
        return Listing(name, files, self._commit, url.cache_folder, branch)

    def close(self) -> None:
        super().close()
        self._client.close()

    def _files(self) -> list[RemoteFile]:
        url, files = self._url, []
        for each in self._api.list_repo_tree(
            url.repository, recursive=True, revision=self._commit, repo_type=url.kind
        ):
            self._check_stopped()
            if isinstance(each, hub.hf_api.RepoFile):
                check = f"sha256:{each.lfs.sha256}" if each.lfs else f"git:{each.blob_id}"
                files.append(RemoteFile(each.path, each.size, check))
        return files

    def _asked(self, request: Callable[[], T]) -> T:
        def once() -> T:
            try:
                return request()
            except errors.HfHubHTTPError as error:
                self.has_answered = True
                raise self._explained(error) from None
            except errors.OfflineModeIsEnabled:
                raise OutOfReach(f"cannot read {self.shown}; unset HF_HUB_OFFLINE") from None
            except errors.HFValidationError:
                raise UsageError(f"{self.shown} is no valid name; check it on the hub") from None
            except (LookupError, TypeError, ValueError):
                raise TryAgain("its answer makes no sense") from None
            except Exception as error:  # which HTTP library it uses depends on its version
                self._check_stopped()
                raise TryAgain(cause_of(error)) from None

        return self._tried(once)

    def _explained(self, error: errors.HfHubHTTPError) -> Exception:
        status = error.response.status_code
        if isinstance(error, errors.RevisionNotFoundError):
            return Missing(f"{self.shown} does not exist; check the revision after the @")
        if isinstance(error, errors.GatedRepoError):
            return self._gated()
        if may_pass(status):
            return TryAgain(explained(status), retry_after(error.response.headers))
        cause = f"{self.shown} does not exist, or is private ({explained(status)})"
        kind = Missing if status == 404 else OutOfReach
        return kind(f"{cause}; check its name, and set HF_TOKEN or run `hf auth login`")

    def _gated(self) -> OutOfReach:
        step = (
            "use a token of that account" if self._token else "set HF_TOKEN or run `hf auth login`"
        )
        return OutOfReach(f"{self.shown} is gated; accept its terms on the hub, and {step}")

    @contextmanager
    def _open(self, file: RemoteFile, start: int, stop: int) -> Iterator[Iterator[bytes]]:
        url, link = self._url, self._links.get(file.path)
        own = hub.hf_hub_url(
            url.repository,
            file.path,
            repo_type=url.kind,
            revision=self._commit,
            endpoint=self._api.endpoint,
        )
        try:
            with self._client.get(link or own, {"Range": f"bytes={start}-{stop - 1}"}) as answer:
                if answer.status not in (200, 206):
                    raise self._refusal(answer.status, is_link=answer.url != own)
                if answer.span and answer.span[2] != file.size:
                    raise Changed(self.shown)
                # The hub limits its requests, and the host of its large files does not.
                if stop < file.size:
                    self._links[file.path] = answer.url
                yield _part(answer.chunks, start - (answer.span or (0,))[0], stop - start)
        except TryAgain:
            self._links.pop(file.path, None)
            raise

    def _refusal(self, status: int, is_link: bool) -> Exception:
        if is_link:  # a signed link has expired, and the hub gives a new one
            return TryAgain(explained(status))
        if status in (401, 403):
            return self._gated()
        return OutOfReach(f"cannot read {self.shown}: {explained(status)}; try again later")


def _part(chunks: Iterator[bytes], skipped: int, length: int) -> Iterator[bytes]:
    """A mirror may ignore the range. The commit still pins the bytes."""
    if skipped < 0:
        raise TryAgain("it gives another range than was asked for")
    for chunk in chunks:
        part, skipped = chunk[skipped : skipped + length], max(0, skipped - len(chunk))
        if part:
            yield part
        if not (length := length - len(part)):
            return


def cache_folder() -> Path:
    return Path(constants.HF_HUB_CACHE).expanduser().absolute()
