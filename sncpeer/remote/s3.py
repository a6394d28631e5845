"""An object on S3, or all under a prefix, through AWS's own client. Each is pinned by its ETag."""

import base64
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import botocore.session
import urllib3
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from sncpeer import limits
from sncpeer.errors import UsageError
from sncpeer.protocol.layout import ceil_div
from sncpeer.protocol.provenance import is_check
from sncpeer.remote.http_client import cause_of, explained, may_pass, retry_after
from sncpeer.remote.remote import (
    CHUNK_BYTES,
    CONNECT_SECONDS,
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
from sncpeer.remote.url import BucketUrl
from sncpeer.text import printable

_MOST_ASKED = 256  # of the largest objects, whose checksums take a request each
_CHECKSUMS = {
    f"Checksum{name.upper()}": name for name in ("sha256", "sha1", "crc64nvme", "crc32c", "crc32")
}
_BROKEN = exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError
Fields = dict[str, Any]


class Bucket(Remote):
    def __init__(self, url: BucketUrl, patience: float) -> None:
        super().__init__(url, patience)
        self._bucket, self._key, self._prefix = url.bucket, url.key, url.key
        config = Config(
            max_pool_connections=limits.MAX_SOURCE_STREAMS,
            connect_timeout=CONNECT_SECONDS,
            read_timeout=SILENCE_SECONDS,
            retries={"total_max_attempts": 1},
            response_checksum_validation="when_required",
        )
        with self._explained():
            session = botocore.session.get_session()
            if session.get_credentials() is None:  # a public bucket needs none
                config = config.merge(Config(signature_version=UNSIGNED))
            self._client = session.create_client("s3", config=config)

    def listing(self, wanted: Wanted) -> Listing:
        name = self._key.rstrip("/").rpartition("/")[2] or self._bucket
        if file := self._one_object():
            wanted(name)
            return Listing(name, [file])
        self._prefix = self._key.removesuffix("/") + "/" if self._key else ""
        found = list(self._objects())
        if not found:
            raise Missing(f"there is nothing at {self.shown}; check it with `aws s3 ls`")
        files = sorted((file for file in found if wanted(file.path)), key=lambda e: -e.size)
        with ThreadPoolExecutor(limits.MAX_SOURCE_STREAMS) as pool:
            largest = list(pool.map(self._with_check, files[:_MOST_ASKED]))
        # A listing does not say whether its ETags are MD5s, so the largest speak for the rest.
        are_md5s = all(file.check for file in largest)
        rest = [e._replace(check=_md5(e.tag) * are_md5s) for e in files[_MOST_ASKED:]]
        return Listing(name, largest + rest)

    def _one_object(self) -> RemoteFile | None:
        if not self._key or self._key.endswith("/"):
            return None
        try:
            head = self._call(self._client.head_object, Key=self._key)
        except (Missing, OutOfReach):
            if not self.has_answered:
                raise
            return None
        return self._with_check(RemoteFile("", head["ContentLength"], "", head.get("ETag", "")))

    def _objects(self) -> Iterator[RemoteFile]:
        fields, count = {"Prefix": self._prefix}, 0
        while True:
            page = self._call(self._client.list_objects_v2, **fields)
            for each in page.get("Contents", ()):
                if each["Size"] or not each["Key"].endswith("/"):  # which only marks a folder
                    path = each["Key"].removeprefix(self._prefix) or "/"
                    yield RemoteFile(path, each["Size"], "", each.get("ETag", ""))
            if not page.get("IsTruncated"):
                return
            if (count := count + max(1, len(page.get("Contents", ())))) > limits.MAX_ENTRIES:
                raise UsageError(f"{self.shown} has too many objects; give a longer prefix")
            fields["ContinuationToken"] = page["NextContinuationToken"]

    def _with_check(self, file: RemoteFile) -> RemoteFile:
        ask = partial(self._call, self._client.head_object, Key=self._prefix + file.path)
        head = ask(ChecksumMode="ENABLED")
        if head.get("ETag", "") != file.tag:
            raise Changed(self.shown)
        field = next((each for each in _CHECKSUMS if head.get(each)), None)
        is_encrypted = "kms" in head.get("ServerSideEncryption", "")  # its ETag is then no MD5
        value, _, parts = (head[field] if field else file.tag.strip('"')).partition("-")
        algorithm = _CHECKSUMS[field] if field else "md5"
        if field and head.get("ChecksumType") == "COMPOSITE":
            parts = parts or file.tag.strip('"').partition("-")[2]
        if parts:
            size = _part_size(file.size, parts, ask(PartNumber=1)["ContentLength"])
            algorithm = f"{algorithm}/{size}" if size else ""
        check = f"{algorithm}:{base64.b64decode(value).hex() if field else value}"
        return file._replace(check=check * (is_check(check) and bool(field or not is_encrypted)))

    def _call(self, method: Callable[..., Fields], **fields: Any) -> Fields:
        def once() -> Fields:
            with self._explained():
                return method(Bucket=self._bucket, **fields)

        return self._tried(once)

    @contextmanager
    def _open(self, file: RemoteFile, start: int, stop: int) -> Iterator[Iterator[bytes]]:
        fields = {"Key": self._prefix + file.path, "Range": f"bytes={start}-{stop - 1}"}
        fields |= {"IfMatch": file.tag} if file.tag else {}
        try:
            with self._explained():
                answer = self._client.get_object(Bucket=self._bucket, **fields)
                with closing(answer["Body"]) as body:
                    if answer.get("ETag", "") != file.tag:  # not every server minds the condition
                        raise Changed(self.shown)
                    if not answer.get("ContentRange", "bytes 0-").startswith(f"bytes {start}-"):
                        raise TryAgain("it gives another range than was asked for")
                    yield body.iter_chunks(CHUNK_BYTES)
        except Missing:
            raise Changed(self.shown) from None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            self.has_answered = True
            raise self._refusal(error.response) from None
        except (*_BROKEN, urllib3.exceptions.HTTPError) as error:
            raise TryAgain(cause_of(error)) from None
        except (exceptions.BotoCoreError, ValueError) as error:
            cause = printable(re.sub(r"://\S*@", "://", str(error)).partition("\n")[0].rstrip(".:"))
            raise OutOfReach(
                f"cannot read {self.shown}: {cause}; check your AWS settings"
            ) from None

    def _refusal(self, response: Fields) -> Exception:
        metadata, code = response["ResponseMetadata"], response.get("Error", {}).get("Code", "")
        status = metadata.get("HTTPStatusCode", 0)
        cause = explained(status) + (f" ({code})" if re.fullmatch(r"[A-Za-z]{1,40}", code) else "")
        if may_pass(status) or code == "RequestTimeout":
            return TryAgain(cause, retry_after(metadata.get("HTTPHeaders", {})))
        if status in (412, 416):
            return Changed(self.shown)
        if status == 404:
            return Missing(f"cannot read {self.shown}: {cause}; check it with `aws s3 ls`")
        return OutOfReach(
            f"cannot read {self.shown}: {cause}; check your AWS credentials, profile and endpoint"
        )


def _part_size(size: int, parts: str, told: int) -> int:
    """Or 0. Some servers tell the whole object's size, but uploaders count in whole MiB."""
    for sizes in ([told], range(limits.MIB, min(size, 5 << 30), limits.MIB)):
        if len(fitting := [e for e in sizes if e and str(ceil_div(size, e)) == parts]) == 1:
            return fitting[0]
    return 0


def _md5(etag: str) -> str:
    return check if is_check(check := "md5:" + etag.strip('"')) else ""
