"""The control socket's client: one request, then replies until the last."""

import json
import socket
import time
from collections.abc import Callable
from typing import Any

from sncpeer import errors
from sncpeer.daemon.socket_path import socket_path
from sncpeer.errors import NetworkError
from sncpeer.storage.state.home import home
from sncpeer.text import printable

_SILENCE_SECONDS = 60.0  # a daemon at work reports several times a second
_RETRY_SECONDS = 0.05
_START_SECONDS = 5.0  # for which `add` waits for a daemon that may be starting
# A daemon of an earlier release may still be running, and must refuse what it would only ignore.
_SINCE_0_2 = ("archive", "exclude", "channel", "until", "exact", "reuse", "only", "hook")
_SINCE_0_3 = ("label", "hold", "healthy", "keep", "base", "url", "sha256", "hf_cache")


def ask(
    request: dict[str, Any], report: Callable[[Any], None] = lambda _: None, wait: float = 0.0
) -> Any:
    """`wait` is the seconds for which a daemon that is not there may yet start."""
    folder = home()
    try:
        with socket_path(folder) as path, _connect(path, wait) as sock:
            sock.sendall(json.dumps(request).encode() + b"\n")
            with sock.makefile("rb") as lines:
                for line in lines:
                    if not line.endswith(b"\n"):
                        break
                    reply = json.loads(line)
                    if "error" in reply:
                        raise getattr(errors, reply["kind"], errors.SncpeerError)(reply["error"])
                    if "result" in reply:
                        return reply["result"]
                    report(reply["progress"])
    except (FileNotFoundError, ConnectionRefusedError):
        raise NetworkError(
            f"no daemon is running for {printable(folder)}; "
            "start `sncpeer daemon`, or set SNCPEER_HOME as it is set there"
        ) from None
    except PermissionError:
        raise NetworkError(
            f"the daemon for {printable(folder)} is another user's; run this as that user"
        ) from None
    except OSError:
        pass
    raise NetworkError("the daemon stopped, or is too busy to answer; see its log, and try again")


def ask_to_add(request: dict[str, Any], report: Callable[[Any], None] = lambda _: None) -> Any:
    if any(map(request.get, _SINCE_0_3)):
        request = request | {"do": f"{request['do']} 3"}
    elif any(map(request.get, _SINCE_0_2)):
        request = request | {"do": f"{request['do']} with"}
    return ask(request, report, _START_SECONDS)


def _connect(path: str, wait: float) -> socket.socket:
    deadline = time.monotonic() + wait
    while True:
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.settimeout(_SILENCE_SECONDS)
            sock.connect(path)
        except OSError as error:
            sock.close()
            absent = isinstance(error, FileNotFoundError | ConnectionRefusedError)
            if not absent or time.monotonic() >= deadline:
                raise
        else:
            return sock
        time.sleep(_RETRY_SECONDS)
