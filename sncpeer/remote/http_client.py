"""Requests for ranges over HTTP. A credential goes only to the host for which it was given."""

import email.utils
import os
import re
import ssl
import threading
import time
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

import urllib3
from urllib3 import BaseHTTPResponse

from sncpeer import __version__, limits
from sncpeer.errors import UsageError
from sncpeer.remote.remote import (
    CHUNK_BYTES,
    CONNECT_SECONDS,
    SILENCE_SECONDS,
    OutOfReach,
    TryAgain,
)
from sncpeer.text import printable

_MOST_REDIRECTS = 10
_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})")
_FAILURES = urllib3.exceptions.HTTPError, OSError


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    url: str  # to which it was redirected
    chunks: Iterator[bytes]

    @property
    def span(self) -> tuple[int, ...]:
        """Its first byte, its last, and the size of the whole; nothing if it is no range."""
        match = _RANGE.fullmatch(self.headers.get("Content-Range", "").strip())
        return tuple(map(int, match.groups())) if match and self.status == 206 else ()


class HttpClient:
    def __init__(self, url: str, authorization: str | None, shown: str) -> None:
        """`authorization` is sent to the scheme, host and port of that URL, and nowhere else."""
        self._home, self._authorization, self._shown = _site(url), authorization, shown
        self._proxies = urllib.request.getproxies_environment()
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}  # by scheme and proxy
        self._lock = threading.Lock()

    @contextmanager
    def get(self, url: str, headers: Mapping[str, str]) -> Iterator[Answer]:
        """Raises `TryAgain` for all that may pass, also while the body is read."""
        try:
            url, response = self._follow(url, headers)
            try:
                if may_pass(response.status):
                    raise TryAgain(explained(response.status), retry_after(response.headers))
                chunks = response.stream(CHUNK_BYTES, decode_content=False)
                yield Answer(response.status, response.headers, url, chunks)
            finally:
                _finish(response)
        except _FAILURES as error:
            raise TryAgain(cause_of(error)) from None

    def close(self) -> None:
        for pool in list(self._pools.values()):
            pool.clear()

    def _follow(self, url: str, headers: Mapping[str, str]) -> tuple[str, BaseHTTPResponse]:
        for _ in range(_MOST_REDIRECTS):
            own = {"User-Agent": f"sncpeer/{__version__}", "Accept-Encoding": "identity"}
            if self._authorization and _site(url) == self._home:
                own["Authorization"] = self._authorization
            response = self._pool(url).request(
                "GET", url, headers=own | dict(headers), redirect=False, preload_content=False
            )
            if not (location := response.get_redirect_location()):
                return url, response
            _finish(response)
            allowed = ("https",) if url.lower().startswith("https:") else ("http", "https")
            try:
                is_safe = _site(url := urljoin(url, location))[0] in allowed
            except ValueError:
                is_safe = False
            if not is_safe:
                raise OutOfReach(
                    f"{self._shown} redirects to what is no {' or '.join(allowed)} URL; "
                    "if you trust where it leads, fetch that instead"
                )
        raise OutOfReach(f"{self._shown} redirects without end; check the URL")

    def _pool(self, url: str) -> urllib3.PoolManager:
        scheme, host, port = _site(url)
        proxy = self._proxies.get(scheme) or self._proxies.get("all") or ""
        if proxy and urllib.request.proxy_bypass_environment(f"{host}:{port}"):  # type: ignore[attr-defined]
            proxy = ""
        with self._lock:
            if (scheme, proxy) not in self._pools:
                self._pools[scheme, proxy] = _pool_for(scheme, proxy)
            return self._pools[scheme, proxy]


def _pool_for(scheme: str, proxy: str) -> urllib3.PoolManager:
    settings = {
        "maxsize": limits.MAX_SOURCE_STREAMS,
        "retries": False,
        "timeout": urllib3.Timeout(connect=CONNECT_SECONDS, read=SILENCE_SECONDS),
    }
    if scheme == "https":
        settings["ssl_context"] = _tls_context()
    if not proxy:
        return urllib3.PoolManager(**settings)  # type: ignore[arg-type]
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    try:
        login = basic_authorization(proxy)
        headers = {"Proxy-Authorization": login} if login else None
        if proxy.lower().startswith("https:"):
            settings["proxy_ssl_context"] = _tls_context()
        return urllib3.ProxyManager(proxy, proxy_headers=headers, **settings)  # type: ignore[arg-type]
    except ValueError:
        raise UsageError(
            "the proxy in the environment is no http:// or https:// URL; mend that variable"
        ) from None


def _tls_context() -> ssl.SSLContext:
    """One for all connections: the trusted certificates are slow to load."""
    variable = next(filter(os.environ.get, ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")), "")
    try:
        return ssl.create_default_context(cafile=os.environ.get(variable))
    except OSError:
        raise UsageError(f"{variable} names no file of certificates; mend that variable") from None


def _finish(response: BaseHTTPResponse) -> None:
    """A connection is used again if what is left of its answer is short."""
    with suppress(*_FAILURES):
        if (left := response.length_remaining) is not None and left < CHUNK_BYTES // 16:
            response.drain_conn()
        else:
            response.close()
        response.release_conn()


def _site(url: str) -> tuple[str, str, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname or "", parts.port or {"http": 80}.get(parts.scheme, 443)


def basic_authorization(url: str) -> str | None:
    parts = urlsplit(url)
    login = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
    headers = urllib3.make_headers(basic_auth=login.encode().decode("latin-1"))
    return headers["authorization"] if parts.username else None


def may_pass(status: int) -> bool:
    """CDNs have server errors of their own, such as 520. Only 501 and 505 are known to last."""
    return status in (408, 429) or (status >= 500 and status not in (501, 505))


def explained(status: int) -> str:
    with suppress(ValueError):
        return f"it answers {status} {HTTPStatus(status).phrase}"
    return f"it answers {status}"


def retry_after(headers: Mapping[str, str]) -> float | None:
    """From Retry-After, as seconds or as a date, or else from the hub's RateLimit."""
    text = (headers.get("Retry-After") or headers.get("retry-after") or "").strip()
    if re.fullmatch(r"[0-9]{1,9}", text):
        return float(text)
    with suppress(ValueError, TypeError, OverflowError):
        return max(0.0, email.utils.parsedate_to_datetime(text).timestamp() - time.time())
    reset = re.search(r"\br=0; *t=([0-9]{1,9})", headers.get("RateLimit") or "")
    return float(reset[1]) if reset else None


def cause_of(error: BaseException) -> str:
    """In words of our own, since a library's may repeat the URL with its query."""
    link: BaseException | None = error
    while link:
        if isinstance(link, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({printable(link.verify_message)})"
        if isinstance(link, TimeoutError):
            return "no answer"
        if isinstance(link, OSError) and link.strerror:
            return printable(link.strerror).lower()
        link = link.__cause__ or link.__context__
    return "the connection failed"
