"""The HTTP tracker protocol (BEP 3), with compact peers (BEP 23) and IPv6 peers (BEP 7).

h11 speaks HTTP over a connection that we make, because the tracker records the address that the
request comes from. For the same reason no proxy is used and no redirect is followed.
"""

import asyncio
import base64
import ssl
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlencode

import h11

from sncpeer import limits
from sncpeer.discovery import bencode
from sncpeer.discovery.tracker_messages import (
    IPV4_BYTES,
    IPV6_BYTES,
    PEERS_WANTED,
    Reply,
    TrackerError,
    TrackerRequest,
    compact_peers,
    refusal,
)
from sncpeer.protocol.address import Address, is_host

_TIMEOUT = 15.0
_FIRST_RETRY = 1.0  # short, for a tracker that starts together with its peers
_MAX_DOUBLINGS = 10
_DEFAULT_INTERVAL = 1800


class HttpTransport:
    def __init__(self, url: SplitResult, source_host: str | None) -> None:
        self._url = url
        self._source = (source_host, 0) if source_host else None
        self._tls: ssl.SSLContext | None = None

    def retry_seconds(self, failures: int) -> float:
        return _FIRST_RETRY * (1 << min(failures, _MAX_DOUBLINGS))

    async def ask(self, tracker: Address, announcement: TrackerRequest, failures: int) -> Reply:
        if self._url.scheme == "https" and self._tls is None:
            self._tls = await asyncio.to_thread(ssl.create_default_context)  # it reads many files
        async with asyncio.timeout(_TIMEOUT):
            reader, writer = await asyncio.open_connection(
                *tracker,
                local_addr=self._source,
                ssl=self._tls,
                server_hostname=self._url.hostname if self._tls else None,
            )
            try:
                http = h11.Connection(h11.CLIENT)
                writer.write(http.send(self._request(announcement)))
                writer.write(http.send(h11.EndOfMessage()))
                return await _read_reply(http, reader)
            except h11.ProtocolError:
                raise TrackerError("its reply is not HTTP, or is cut short") from None
            finally:
                writer.transport.abort()

    def close(self) -> None:
        """Each request has its own connection, so nothing is left open."""

    def _request(self, said: TrackerRequest) -> h11.Request:
        fields = {
            "info_hash": said.info_hash,
            "peer_id": said.peer_id,
            "port": said.port,
            "uploaded": 0,
            "downloaded": 0,
            "left": said.left,
            "compact": 1,
            "numwant": PEERS_WANTED,
            "key": f"{said.session_key:08x}",
        }
        if said.event:
            fields["event"] = said.event.name.lower()
        # Not the default quoting, which writes the byte 0x20 as a plus sign.
        query = "&".join(filter(None, (self._url.query, urlencode(fields, quote_via=quote))))
        login, _, host = self._url.netloc.rpartition("@")
        headers = [("Host", host), ("User-Agent", "sncpeer"), ("Connection", "close")]
        headers.append(("Accept-Encoding", "identity"))
        if login:
            token = base64.b64encode(unquote_to_bytes(login if ":" in login else login + ":"))
            headers.append(("Authorization", f"Basic {token.decode()}"))
        return h11.Request(method="GET", target=f"{self._url.path or '/'}?{query}", headers=headers)


async def _read_reply(http: h11.Connection, reader: asyncio.StreamReader) -> Reply:
    body, received, status = bytearray(), 0, 0
    while not isinstance(event := http.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            data = await reader.read(64 * limits.KIB)
            received += len(data)
            if received > limits.MAX_TRACKER_REPLY_BYTES:
                raise TrackerError("its reply is too large")
            http.receive_data(data)
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body += event.data
    return parse_reply(bytes(body), status)


def parse_reply(body: bytes, status: int = 200) -> Reply:
    try:
        reply = bencode.decode(body)
    except ValueError:
        reply = None
    if isinstance(reply, dict) and isinstance(reason := reply.get(b"failure reason"), bytes):
        raise refusal(reason)
    if status != 200:
        raise TrackerError(f"it answered with HTTP status {status}")
    if not isinstance(reply, dict):
        raise TrackerError("its reply is not a tracker's; the URL usually ends in /announce")
    peers = []
    for name, host_bytes in ((b"peers", IPV4_BYTES), (b"peers6", IPV6_BYTES)):
        listed = reply.get(name)
        if isinstance(listed, bytes):
            peers += compact_peers(listed, host_bytes)
        elif isinstance(listed, list):
            peers += filter(None, map(_listed_peer, listed))
    least = reply.get(b"min interval")
    waits = (reply.get(b"interval"), least)
    interval = max((wait for wait in waits if isinstance(wait, int)), default=_DEFAULT_INTERVAL)
    return Reply(interval, peers[: limits.MAX_DISCOVERED], least if isinstance(least, int) else 0)


def _listed_peer(peer: bencode.Value) -> Address | None:
    """A peer in BEP 3's long form, which a tracker may send whatever we ask for."""
    match peer:
        case {b"ip": bytes(host), b"port": int(port)} if 0 < port < 1 << 16:
            text = host.decode("latin-1")
            return Address(text, port) if is_host(text) else None
    return None
