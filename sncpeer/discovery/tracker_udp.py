"""The UDP tracker protocol (BEP 15): get a connection id, then announce with it."""

import asyncio
import secrets
import struct
from urllib.parse import SplitResult

from sncpeer.discovery.tracker_messages import (
    IPV4_BYTES,
    IPV6_BYTES,
    PEERS_WANTED,
    Reply,
    TrackerRequest,
    compact_peers,
    refusal,
)
from sncpeer.protocol.address import Address

_PROTOCOL_ID = (0x41727101980).to_bytes(8)
_CONNECT, _ANNOUNCE, _ERROR = 0, 1, 3
_SHORTEST_REPLY = {_CONNECT: 16, _ANNOUNCE: 20}
_URL_DATA = 2  # BEP 41's option for the path and query, where a pass key would be
# Info hash, peer id, downloaded, left, uploaded, event, address, key, peers wanted, port.
_ANNOUNCEMENT = struct.Struct("!20s20sQQQIIIiH")

_FIRST_TIMEOUT = 15.0
_MAX_DOUBLINGS = 8
_CONNECTION_SECONDS = 60.0


class UdpTransport:
    """Keeps its socket between attempts, since a tracker may link the connection id to our port."""

    def __init__(self, url: SplitResult, source_host: str | None) -> None:
        target = (url.path + (f"?{url.query}" if url.query else "")).encode()
        self._options = bytes([_URL_DATA, len(target)]) + target if target else b""
        self._source = (source_host, 0) if source_host else None
        self._endpoint: _Endpoint | None = None

    def retry_seconds(self, failures: int) -> float:
        return _FIRST_TIMEOUT * (1 << min(failures, _MAX_DOUBLINGS))

    async def ask(self, tracker: Address, announcement: TrackerRequest, failures: int) -> Reply:
        loop, timeout = asyncio.get_running_loop(), self.retry_seconds(failures)
        if self._endpoint is None or self._endpoint.tracker != tracker:
            self.close()
            _, self._endpoint = await loop.create_datagram_endpoint(
                lambda: _Endpoint(tracker), local_addr=self._source, remote_addr=tracker
            )
        endpoint = self._endpoint
        try:
            if loop.time() >= endpoint.expiry:
                reply = await endpoint.exchange(_PROTOCOL_ID, _CONNECT, b"", timeout)
                endpoint.connection_id, endpoint.expiry = (
                    reply[:8],
                    loop.time() + _CONNECTION_SECONDS,
                )
            body = _pack(announcement) + self._options
            reply = await endpoint.exchange(endpoint.connection_id, _ANNOUNCE, body, timeout)
        except Exception as error:
            # After anything but silence, the id or our own address may have gone stale.
            if not isinstance(error, TimeoutError):
                self.close()
            raise
        host_bytes = IPV6_BYTES if ":" in tracker.host else IPV4_BYTES
        return Reply(int.from_bytes(reply[:4], signed=True), compact_peers(reply[12:], host_bytes))

    def close(self) -> None:
        if self._endpoint:
            self._endpoint.transport.close()
        self._endpoint = None


def _pack(said: TrackerRequest) -> bytes:
    progress = 0, said.left, 0
    rest = said.event, 0, said.session_key, PEERS_WANTED, said.port
    return _ANNOUNCEMENT.pack(said.info_hash, said.peer_id, *progress, *rest)


class _Endpoint(asyncio.DatagramProtocol):
    """A socket to one tracker. Whatever does not answer the open request is dropped."""

    transport: asyncio.DatagramTransport

    def __init__(self, tracker: Address) -> None:
        self.tracker = tracker
        self.connection_id = b""
        self.expiry = float("-inf")
        self._action, self._transaction = _CONNECT, b""
        self._reply: asyncio.Future[bytes] | None = None

    async def exchange(self, prefix: bytes, action: int, body: bytes, timeout: float) -> bytes:
        """Send a request, and return what follows the header of its reply."""
        self._action, self._transaction = action, secrets.token_bytes(4)
        self._reply = asyncio.get_running_loop().create_future()
        self.transport.sendto(prefix + action.to_bytes(4) + self._transaction + body)
        async with asyncio.timeout(timeout):
            return await self._reply

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:  # type: ignore[override]
        self.transport = transport

    def datagram_received(self, data: bytes, addr: object) -> None:
        action = int.from_bytes(data[:4])
        if self._reply is None or self._reply.done() or data[4:8] != self._transaction:
            return
        if action == _ERROR:
            self._reply.set_exception(refusal(data[8:].rstrip(b"\0")))
        elif action == _ANNOUNCE and not data[8:]:
            # This is how opentracker turns down a key that is not on its whitelist.
            self._reply.set_exception(refusal(b"the discovery key may be missing from its list"))
        elif action == self._action and len(data) >= _SHORTEST_REPLY[action]:
            self._reply.set_result(data[8:])

    def error_received(self, exc: Exception) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(exc)
