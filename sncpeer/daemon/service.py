"""The daemon's life: take the lock, listen, bring the swarms back, and run until cancelled."""

import logging
import os
import resource
import socket
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sncpeer.daemon import control
from sncpeer.daemon.lock import only_daemon
from sncpeer.daemon.server import serving
from sncpeer.daemon.state import SavedSwarms
from sncpeer.daemon.swarms import Swarms
from sncpeer.net.sockets import address_of
from sncpeer.node.links.host import listen_on, open_host
from sncpeer.node.settings import Settings
from sncpeer.protocol.address import parse_address

log = logging.getLogger("sncpeer.daemon")
_MOST_DESCRIPTORS = 65536
_METRICS_PORT = 9420


@dataclass(frozen=True, kw_only=True)
class DaemonSettings(Settings):
    metrics: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metrics is not None:
            parse_address(self.metrics, any_port=True)


async def run(settings: DaemonSettings, home: Path) -> None:
    _allow_more_descriptors()
    async with AsyncExitStack() as stack:
        stack.enter_context(only_daemon(home))
        # First of all, so that a client waits in its queue for however long the rest takes.
        commands = stack.enter_context(control.listen(home))
        host = await stack.enter_async_context(open_host(settings, shared=True))
        swarms = Swarms(host, SavedSwarms(home))
        stack.push_async_callback(swarms.stop)
        facts = {"listen": str(host.bound)}
        if settings.metrics:
            from sncpeer.daemon.metrics import Metrics

            listener = await listen_on(settings.metrics, "--metrics", _METRICS_PORT)
            facts["metrics"] = str(address_of(listener.getsockname()))
            await stack.enter_async_context(serving(listener, Metrics(swarms).handle))
        await swarms.restore()
        handle = partial(control.handle, swarms)
        await stack.enter_async_context(serving(commands, handle))
        log.info("ready", extra=facts | {"swarms": len(swarms.by_key)})
        _tell_systemd()
        await host.failed.wait()
        assert host.failure is not None
        raise host.failure


def _allow_more_descriptors() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_DESCRIPTORS if hard < 0 else min(hard, _MOST_DESCRIPTORS)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def _tell_systemd() -> None:
    """The sd_notify protocol, so that a unit that runs `sncpeer add` can be ordered after ours."""
    if name := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(b"READY=1", "\0" + name[1:] if name.startswith("@") else name)
