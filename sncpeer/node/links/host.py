"""What all the swarms of one process share: a port, rate limits, memory and worker threads."""

import asyncio
import gc
import socket
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from sncpeer import limits, mounts
from sncpeer.cores import usable_cores
from sncpeer.discovery import dns
from sncpeer.discovery.interfaces import local_hosts
from sncpeer.errors import UsageError
from sncpeer.net import sockets
from sncpeer.net.acceptor import Acceptor
from sncpeer.net.certificate import Credentials
from sncpeer.net.rate import RateLimit
from sncpeer.net.tls_factory import TlsFactory
from sncpeer.net.tls_socket import TlsSocket
from sncpeer.node.clock import Clock
from sncpeer.node.memory import Memory, return_free_memory
from sncpeer.node.options import Options, parse_memory
from sncpeer.node.tasks import Tasks
from sncpeer.protocol.address import DEFAULT_PORT, Address, parse_address
from sncpeer.protocol.reasons import Reason
from sncpeer.text import printable
from sncpeer.units import parse_rate

_COLLECT_SECONDS = 0.5  # after a swarm has ended, by when its threads have let go of it
_COLLECT_SHARE = 0.02  # of a core, at most


class Service(Protocol):
    """A swarm or a fleet that shares the host's port with others."""

    credentials: Credentials

    def accept(self, tls: TlsSocket, remote: Address) -> None: ...


class Host:
    def __init__(self, options: Options, listener: socket.socket, shared: bool) -> None:
        self.options = options
        self.bound = sockets.address_of(listener.getsockname())
        self.upload = _limit(options.upload_limit)
        self.shared = shared
        self.name = options.name or printable(socket.gethostname())[: limits.MAX_NAME_LENGTH]
        self.clock = Clock()
        self.machine = mounts.text(Path("/etc/machine-id")).strip()
        self.memory = Memory.for_process(
            None if options.memory is None else parse_memory(options.memory), shared
        )
        cores = usable_cores()
        self.workers = ThreadPoolExecutor(cores, "sncpeer-work")
        download = self.download = _limit(options.download_limit)
        self.tls_factory = TlsFactory(self._credentials, download, options.congestion, cores)
        self._services: dict[str, Service] = {}  # by TLS server name
        self.failure: BaseException | None = None
        self.failed = asyncio.Event()
        self._has_garbage = asyncio.Event()
        assert self.bound.ip is not None
        self.everywhere = self.bound.ip.is_unspecified
        self.addresses = self._advertised()

    @property
    def guessable_port(self) -> int:
        """The port at which a neighbour may try whatever address it sees us at, or 0."""
        return self.bound.port if self.everywhere and not self.options.advertise else 0

    def register(self, service: Service) -> None:
        """Pass it the connections that show its certificate, until `unregister`."""
        if service.credentials.server_name in self._services:
            raise UsageError("this swarm is here already; remove it first")
        self._services[service.credentials.server_name] = service

    def unregister(self, service: Service) -> None:
        del self._services[service.credentials.server_name]

    def _credentials(self, server_name: str) -> Credentials | None:
        service = self._services.get(server_name)
        return service.credentials if service else None

    def accept(self, tls: TlsSocket, remote: Address) -> None:
        if service := self._services.get(tls.server_name):
            service.accept(tls, remote)
        else:
            tls.close(Reason("the swarm has gone"))

    def collect_soon(self) -> None:
        """A swarm's parts refer to each other, and a process that is mostly idle never collects."""
        self._has_garbage.set()

    async def _collect(self) -> None:
        while await self._has_garbage.wait():
            await asyncio.sleep(_COLLECT_SECONDS)
            self._has_garbage.clear()
            began = time.thread_time()
            gc.collect()
            return_free_memory()
            await asyncio.sleep((time.thread_time() - began) / _COLLECT_SHARE)

    def fail(self, error: BaseException) -> None:
        self.failure = error
        self.failed.set()

    def _advertised(self) -> tuple[Address, ...]:
        port = self.bound.port
        if self.options.advertise:
            given = parse_address(self.options.advertise, any_port=True, port=0)
            port = given.port or port
            if given.host:
                return (Address(given.host, port),)
        if not self.everywhere:
            return (Address(self.bound.host, port),)
        hosts = local_hosts(ipv4=True, ipv6=":" in self.bound.host)
        return tuple(Address(host, port) for host in hosts[: limits.MAX_ID_ADDRESSES])


@asynccontextmanager
async def open_host(
    options: Options, shared: bool = False, origin: Sequence[Address] = ()
) -> AsyncIterator[Host]:
    """Listen. If `origin` is on this machine, its port is left free for it.

    `shared`: it is for many swarms, so it has more memory and lets idle ones sleep.
    """
    # glibc keeps freed memory from the kernel in proportion to the largest block that it has seen
    # freed. Without this one, it would return and fault in the buffers of every few frames.
    np.empty(16 * limits.MIB, np.uint8)
    with await _listen(options, origin) as listener:
        host = Host(options, listener, shared)
        tasks = Tasks(host.fail)
        tasks.start(host.clock.beat())
        tasks.start(host._collect())
        tasks.start(Acceptor(host.tls_factory, host.accept).serve(listener))
        try:
            yield host
        finally:
            host.workers.shutdown(wait=False, cancel_futures=True)
            try:
                await tasks.stop()
            finally:
                host.tls_factory.close()


async def listen_on(text: str, flag: str, port: int = DEFAULT_PORT) -> socket.socket:
    """Listen at HOST:PORT, which the user gave with that flag."""
    address = parse_address(text, any_port=True, port=port)
    if not address.host:
        address = Address("::" if socket.has_dualstack_ipv6() else "0.0.0.0", address.port)
    if address.ip is None:
        found = await dns.resolve(address)
        if not found:
            raise UsageError(f"cannot find {address.host}; give {flag} an IP address")
        address = min(found, key=lambda each: ":" in each.host)
    return sockets.listen(address, flag)


async def _listen(options: Options, origin: Sequence[Address]) -> socket.socket:
    if options.listen is not None:
        return await listen_on(options.listen, "--listen")
    ours = local_hosts(ipv4=True, ipv6=True)
    return sockets.listen_anywhere([a.port for a in origin if a.is_loopback or a.host in ours])


def _limit(rate: float | str | None) -> RateLimit | None:
    return None if rate is None else RateLimit(parse_rate(rate))
