"""TLS sockets on the standard `ssl` module, for an install without the C extension.

They encrypt on the event loop, so a peer that uses them is limited to one core.
"""

import os
import socket
import ssl
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from sncpeer import limits
from sncpeer.net.certificate import Credentials
from sncpeer.net.rate import RateLimit
from sncpeer.net.tls_socket import TlsSocket, reason_for
from sncpeer.protocol.reasons import Cause, Reason

_SLICE = 256 * limits.KIB  # encrypted or decrypted at a time, so that it stays in the cache
_RECORD_BYTES = 16 * limits.KIB
# AES-GCM is safe for about 2^24.5 records under one key (RFC 8446, section 5.5). The ssl module
# cannot change keys, so the link is closed, and the one that is dialled next has new ones.
_RECORDS_PER_KEY = 1 << 23


class PythonFactory:
    def __init__(
        self, find: Callable[[str], Credentials | None], download: RateLimit | None
    ) -> None:
        self._download = download

        def choose(tls: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object) -> int | None:
            if (found := find(name or "")) is None:
                return ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
            tls.context = context(found, ssl.PROTOCOL_TLS_SERVER)
            return None

        # Until the dialler names a swarm, we have no certificate and trust none.
        self._unnamed = _Context.make(ssl.PROTOCOL_TLS_SERVER)
        self._unnamed.sni_callback = choose

    def wrap(self, sock: socket.socket, credentials: Credentials | None) -> TlsSocket:
        if credentials is None:
            return PythonSocket(sock, self._unnamed, None, self._download)
        client = context(credentials, ssl.PROTOCOL_TLS_CLIENT)
        return PythonSocket(sock, client, credentials.server_name, self._download)

    def close(self) -> None:
        pass


class PythonSocket(TlsSocket):
    def __init__(
        self,
        sock: socket.socket,
        context: ssl.SSLContext,
        server_name: str | None,
        download: RateLimit | None,
    ) -> None:
        super().__init__(sock, download)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        self._received = self._records_sent = 0
        self._plain: deque[memoryview] = deque()
        self._records = memoryview(b"")
        self._into = memoryview(b"")  # the rest of a read
        self._is_flushing = False

    @property
    def received(self) -> int:
        return self._received

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
                return
            except ssl.SSLWantReadError:
                pass
            finally:
                self.server_name = getattr(self._tls.context, "server_name", "")
                self._flush()  # an alert, too, should get out
            await self._until_ready(to_write=False)
            self._receive()

    def _is_drained(self) -> bool:
        return not self._is_flushing

    def _read(self, view: memoryview) -> bool:
        self._into = view
        try:
            if self._decrypt():
                return True
            self._loop.add_reader(self._fd, self._on_readable)
        except (OSError, RuntimeError) as error:  # the second as in `_flush`
            self.close(reason_for(error))
        return False

    def _on_readable(self) -> None:
        try:
            self._receive()
            if not self._decrypt():
                return
        except OSError as error:
            self.close(reason_for(error))
        else:
            self._loop.remove_reader(self._fd)
            self._call_filled()

    def _decrypt(self) -> bool:
        """Returns whether the read is done."""
        with suppress(ssl.SSLWantReadError):
            while view := self._into:
                count: int = self._tls.read(len(view), view)  # type: ignore[assignment]
                if not count:
                    raise ConnectionError("it closed the link")
                self._into = view[count:] or memoryview(b"")  # an empty slice would keep it alive
        return not self._into

    def _receive(self) -> None:
        with suppress(BlockingIOError):
            if not (data := self._sock.recv(_SLICE)):
                raise ConnectionError("it closed the link")
            self._received += len(data)
            self._incoming.write(data)

    def _write(self, head: bytes, payloads: memoryview | None) -> None:
        self._plain += [memoryview(head), payloads] if payloads else [memoryview(head)]
        if not self._is_flushing:
            self._flush()

    def _flush(self) -> None:
        """Send what the socket takes, and come back when it is nearly out of that."""
        if self.closed.done():
            return
        try:
            self._mark_unsent(limits.MAX_BACKLOG_BYTES)
            with suppress(BlockingIOError):
                while self._records or self._encrypt():
                    self._records = self._records[self._sock.send(self._records) :]
            self._mark_unsent(self._unsent)
            self._is_flushing = True
            self._loop.add_writer(self._fd, self._on_writable)
        except OSError as error:
            self.close(reason_for(error))
        except RuntimeError:  # uvloop gives up its watch on a socket that has an error pending
            self.close(Reason("connection reset by peer", Cause.BROKEN))

    def _encrypt(self) -> bool:
        while self._plain and self._outgoing.pending < _SLICE:
            if self._records_sent >= _RECORDS_PER_KEY:
                raise ConnectionError("its key is used up")
            part = self._plain.popleft()
            count = self._tls.write(part[:_SLICE])
            self._records_sent -= count // -_RECORD_BYTES
            self.backlog -= count
            if count < len(part):
                self._plain.appendleft(part[count:])
        self._records = memoryview(self._outgoing.read())
        return bool(self._records)

    def _on_writable(self) -> None:
        if self._records or self._plain or self._outgoing.pending:
            self._flush()
        else:
            self._loop.remove_writer(self._fd)
            self._is_flushing = False
            self._call_drained()

    def _mark_unsent(self, count: int) -> None:
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            with suppress(OSError):  # it only tunes
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, count)

    def _let_go(self) -> None:
        self._plain.clear()
        self._into = memoryview(b"")


class _Context(ssl.SSLContext):
    server_name = ""

    @classmethod
    def make(cls, protocol: ssl._SSLMethod) -> "_Context":
        made = cls(protocol)
        made.minimum_version = ssl.TLSVersion.TLSv1_3
        made.check_hostname = False  # the certificate stands for a swarm, not for a host
        made.verify_mode = ssl.CERT_REQUIRED
        if protocol == ssl.PROTOCOL_TLS_SERVER:
            made.num_tickets = 0  # a ticket from one swarm must not open another on the same port
        return made


@lru_cache(maxsize=64)
def context(credentials: Credentials, protocol: ssl._SSLMethod) -> ssl.SSLContext:
    made = _Context.make(protocol)
    made.server_name = credentials.server_name
    made.load_verify_locations(cadata=credentials.certificate.decode())
    # The ssl module reads keys only by path. Where it can be, that is a file in memory.
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("sncpeer"), "wb", buffering=0) as memory:
            memory.write(credentials.pem)
            made.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(credentials.pem)
            made.load_cert_chain(file.name)
    return made
