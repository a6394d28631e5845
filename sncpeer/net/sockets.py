"""Listening and dialling, over whichever of IPv4 and IPv6 the machine has."""

import asyncio
import errno
import ipaddress
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sncpeer.errors import UsageError
from sncpeer.protocol.address import DEFAULT_PORT, Address

_DEFAULT_PORTS = 10  # tried in order, so that a second peer on a host also keeps its port
_BACKLOG = 1024
_STAGGER_SECONDS = 0.1  # between the dials to one peer's addresses


def listen(address: Address, flag: str) -> socket.socket:
    """Listen on an IP address. `::` takes IPv4 too."""
    try:
        return _listen(address)
    except OSError as error:
        advice = {
            errno.EADDRINUSE: f"stop what is using the port, or give {flag} another (0 is any)",
            errno.EACCES: f"give {flag} a port above 1023",
        }.get(error.errno or 0, f"give {flag} an address of this machine")
        cause = (error.strerror or "").partition(" (")[0].lower()
        raise UsageError(f"cannot listen on {address}: {cause}; {advice}") from error


def listen_anywhere(taken: Sequence[int] = ()) -> socket.socket:
    """Listen on all interfaces, at the first default port that is free and not in `taken`."""
    host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    for port in range(DEFAULT_PORT, DEFAULT_PORT + _DEFAULT_PORTS):
        if port not in taken:
            try:
                return _listen(Address(host, port))
            except OSError:
                continue
    return listen(Address(host, 0), "--listen")


def address_of(name: Any) -> Address:
    """An address as the socket module gives it, with IPv4 in its own form."""
    ip = ipaddress.ip_address(name[0])
    return Address(str(getattr(ip, "ipv4_mapped", None) or ip), name[1])


async def dial(address: Address, rank: int = 0) -> socket.socket:
    """Connect to an IP address. One of lower `rank` gets a head start."""
    await asyncio.sleep(rank * _STAGGER_SECONDS)
    family, name = _native(address)
    sock = socket.socket(family)
    try:
        sock.setblocking(False)
        with suppress(BlockingIOError):
            sock.connect(name)
        loop = asyncio.get_running_loop()
        connected = asyncio.Event()
        loop.add_writer(sock.fileno(), connected.set)
        try:
            await connected.wait()
        finally:
            loop.remove_writer(sock.fileno())
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, "cannot connect")
    except BaseException:
        sock.close()
        raise
    return sock


def _native(address: Address) -> tuple[socket.AddressFamily, Any]:
    host = address.host.encode()  # text would go through IDNA, which chokes on some IPv6 zones
    family, _, _, _, name = socket.getaddrinfo(host, address.port, flags=socket.AI_NUMERICHOST)[0]
    return family, name


def _listen(address: Address) -> socket.socket:
    family, name = _native(address)
    both = address.host == "::" and socket.has_dualstack_ipv6()
    sock = socket.create_server(name, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    sock.setblocking(False)
    return sock
