"""Running a command's coroutine on uvloop, until it ends or a signal ends it."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from sncpeer.cli.display import messages, shutdown
from sncpeer.units import doubt_about

if TYPE_CHECKING:
    from sncpeer.node.settings import Settings


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        self.signal = number


def run(command: Coroutine[Any, Any, object], is_done: Callable[[], object] = lambda: True) -> None:
    """The first Ctrl-C or SIGTERM cancels the command. A second exits.

    Being stopped raises `Interrupted`, unless the command had done what it was for.
    """
    import asyncio

    import uvloop

    received: list[int] = []

    async def supervise() -> None:
        task = asyncio.current_task()
        assert task is not None

        def stop(number: int) -> None:
            if received:
                os._exit(128 + number)
            received.append(number)
            task.cancel()
            shutdown.watch_stop(lambda: 0 if is_done() else 128 + number)

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        await command

    sys.unraisablehook = _report_unraisable
    # What the imports made stays for good, and the collector need not visit it again and again.
    gc.freeze()
    gc.set_threshold(20_000)
    try:
        uvloop.run(supervise())
    except asyncio.CancelledError:
        if not is_done():
            raise Interrupted(received[0]) from None


def _report_unraisable(report: "sys.UnraisableHookArgs") -> None:
    # The ssl module reports a stranger's server name that is not ASCII this way, and hangs up.
    if not isinstance(report.exc_value, UnicodeDecodeError):
        sys.__unraisablehook__(report)


def prepare(given: dict[str, Any]) -> "Settings":
    """From the shared flags, for a command that has no file of settings."""
    from sncpeer.node.settings import Settings, load

    settings = load(Settings, given)
    set_up(settings)
    return settings


def set_up(settings: "Settings") -> None:
    """Set up the log, and warn of what the user may not have meant."""
    from sncpeer import gf
    from sncpeer.net import tls_factory

    messages.set_up(settings.log_level, settings.log_format)
    for rate in (settings.upload_limit, settings.download_limit):
        if doubt := doubt_about(str(rate or "")):
            messages.warn(doubt)
    if tls_factory.kind() == "python" and gf.kernel() != "galois":
        messages.warn(
            "encryption runs on one core, as its C extension is not in use; "
            "install OpenSSL's headers (libssl-dev), then reinstall sncpeer"
        )
    if gf.kernel() == "galois":
        messages.warn(
            "the C extension is not in use, so coding is very slow; "
            "install a C compiler and Python's headers, then reinstall sncpeer"
        )
