"""Making TLS sockets out of plain ones, on the C extension if it was built.

`SNCPEER_LINKS=python` chooses the standard `ssl` module even so.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from sncpeer.errors import UsageError
from sncpeer.net.certificate import Credentials
from sncpeer.net.rate import RateLimit
from sncpeer.net.tls_python import PythonFactory
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.text import printable

# Unlike the usual default, it does not take each lost packet for congestion, which cripples long
# links. Where the kernel lacks it or does not allow it, the system's own choice stays.
_PREFERRED_CONGESTION = "bbr"


def kind() -> str:
    wanted, available = os.environ.get("SNCPEER_LINKS", "").strip().lower(), ["python"]
    if wanted != "python":  # which is for hosts where even loading the extension's OpenSSL fails
        with suppress(ImportError):
            import_module("sncpeer.net._pump")
            available.insert(0, "native")
    wanted = wanted or available[0]
    if wanted not in available:
        choices = " or ".join(available)
        raise UsageError(
            f"SNCPEER_LINKS={wanted!r} is not to be had; unset it, or choose {choices}"
        )
    return wanted


class TlsFactory:
    def __init__(
        self,
        find: Callable[[str], Credentials | None],
        download: RateLimit | None,
        congestion: str | None,
        threads: int,
    ) -> None:
        """`find` gives the credentials of the swarm that a dialler names."""
        self._congestion = congestion or _PREFERRED_CONGESTION
        if kind() == "native":
            from sncpeer.net.tls_native import NativeFactory

            self._maker: NativeFactory | PythonFactory = NativeFactory(find, download, threads)
        else:
            self._maker = PythonFactory(find, download)

    def wrap(self, sock: socket.socket, credentials: Credentials | None) -> TlsSocket:
        """`credentials` is None on the side that accepted. Buffer sizes are left to the kernel,
        which stops tuning them, and caps them at `rmem_max`, once they are set."""
        with suppress(OSError):  # these only tune, and a dead socket shows at its next use
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _set_congestion(sock, self._congestion)
        return self._maker.wrap(sock, credentials)

    def close(self) -> None:
        self._maker.close()


def check_congestion(name: str) -> None:
    try:
        with socket.socket() as sock:
            _set_congestion(sock, name)
    except OSError:
        raise UsageError(
            f"this system does not allow the congestion control '{printable(name)}'; "
            "choose from `sysctl net.ipv4.tcp_allowed_congestion_control`"
        ) from None


def _set_congestion(sock: socket.socket, name: str) -> None:
    if not (hasattr(socket, "TCP_CONGESTION") and name.isascii() and name.isidentifier()):
        raise OSError
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
