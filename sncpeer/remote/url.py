"""The URLs that content can be read from. One may hold a credential, so only `shown` is printed."""

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

from sncpeer.errors import UsageError
from sncpeer.text import printable

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_HUB = re.compile(r"(?:(datasets|models)/)?(\w[\w.-]*(?:/\w[\w.-]*)?)(?:@(\S+?))?/?", re.ASCII)
_BUCKET = re.compile(r"([\w.-]+)(?:/(.*))?", re.ASCII | re.S)
_SIGNATURE = re.compile(r"(?:^|&)(?:x-amz-signature|x-goog-signature|signature|sig)=", re.I)
# What differs between two signed links to one object, on S3, CloudFront, Google's cloud and Azure.
_SIGNED = re.compile(
    r"(x-amz-[\w-]+|x-goog-[\w-]+|awsaccesskeyid|googleaccessid|signature|expires|policy"
    r"|key-pair-id|sig|s[eprstv]|spr|srt|sip|sk\w+)=",
    re.I,
)


def is_url(text: object) -> bool:
    return isinstance(text, str) and bool(_SCHEME.match(text.strip()))


@dataclass(frozen=True)
class HubUrl:
    kind: str  # model or dataset
    repository: str
    revision: str

    @property
    def shown(self) -> str:
        revision = "" if self.revision == "main" else f"@{printable(self.revision)}"
        return f"hf://{'datasets/' * (self.kind == 'dataset')}{self.repository}{revision}"

    @property
    def name(self) -> str:
        """What all machines that mean the same content agree on."""
        return self.shown

    @property
    def cache_folder(self) -> str:
        return f"{self.kind}s--{self.repository.replace('/', '--')}"


@dataclass(frozen=True)
class BucketUrl:
    bucket: str
    key: str  # of one object, or else a folder

    @property
    def shown(self) -> str:
        return printable(f"s3://{self.bucket}/{self.key}")

    @property
    def name(self) -> str:
        return self.shown.rstrip("/")


@dataclass(frozen=True)
class WebUrl:
    parts: SplitResult = field(repr=False)

    @property
    def shown(self) -> str:
        parts = self.parts
        return printable(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}")

    @property
    def name(self) -> str:
        query = self.parts.query
        if _SIGNATURE.search(query):
            query = "&".join(each for each in query.split("&") if not _SIGNED.match(each))
        return f"{self.shown}?{query}"


Url = HubUrl | BucketUrl | WebUrl


def parse_url(text: str) -> Url:
    scheme, _, rest = text.strip().partition("://")
    match scheme.lower():
        case "hf" if match := _HUB.fullmatch(rest):
            kind = "dataset" if match[1] == "datasets" else "model"
            return HubUrl(kind, match[2], unquote(match[3] or "main"))
        case "hf":
            raise UsageError(
                "that is no repository; write hf://ORG/NAME, hf://ORG/NAME@REVISION or "
                "hf://datasets/ORG/NAME, and pick files with --only"
            )
        case "s3" if match := _BUCKET.fullmatch(rest):
            return BucketUrl(match[1], match[2] or "")
        case "s3":
            raise UsageError("that names no bucket; write s3://BUCKET/PREFIX")
        case "http" | "https":
            try:
                if (parts := urlsplit(text.strip())).hostname and parts.port != 0:
                    return WebUrl(parts._replace(fragment=""))
            except ValueError:
                pass
            raise UsageError("that URL has no valid host or port; check it")
    raise UsageError(
        f"{printable(scheme)}:// cannot be read; use hf://, s3://, http:// or https://"
    )
