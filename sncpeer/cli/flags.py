"""Flags and arguments that several commands share."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click

from sncpeer.cli.display import messages
from sncpeer.errors import UsageError
from sncpeer.text import printable
from sncpeer.units import parse_duration

F = TypeVar("F", bound=Callable[..., Any])
_ADDRESS = "HOST:PORT"
PATH = click.Path(readable=False)  # for completion; storage explains whatever is wrong with one


class Duration(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "duration|forever"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            return parse_duration(str(value))
        except UsageError as error:
            self.fail(str(error), param, ctx)


def _together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def until(text: str) -> Callable[[F], F]:
    return _together(
        click.option("--until", type=click.IntRange(min=1), metavar="N", help=text),
        click.option("--healthy", is_flag=True, help="Count a peer once its hook has succeeded."),
    )


def timeout(default: float | None, text: str) -> Callable[[F], F]:
    return click.option("--timeout", type=Duration(), default=default, help=text)


def _many(flag: str, key: str, metavar: str, text: str) -> Callable[[F], F]:
    return click.option(flag, key, multiple=True, metavar=metavar, help=text)


# What `add` has in common with `seed`, and with `fetch`.
sending = _together(
    click.option("--archive", is_flag=True, help="Keep links, permissions and times."),
    click.option("--exclude", multiple=True, metavar="GLOB", help="Leave out, as .gitignore does."),
    click.option("--base", type=PATH, help="An earlier version: send only the difference from it."),
    click.option("--channel", metavar="NAME", help="Publish as this channel's next version."),
    click.option("--label", metavar="TEXT", help="A name for this version, like v2 or a commit."),
    click.option("--hold", is_flag=True, help="Followers fetch it, and wait for `promote`."),
    click.option("--code", metavar="SPEC", help="The code, like chunked:k=512,d=32."),
)
receiving = _together(
    click.option(
        "-o", "--output", "where", type=PATH, help="The result, a folder for it, or - for stdout."
    ),
    click.option("--as", "as_path", type=PATH, help="Exactly the result's path."),
    click.option("--force", is_flag=True, help="Replace what is there, once all is verified."),
    click.option("--reuse", type=PATH, multiple=True, help="An older copy to take data from."),
    click.option("--only", multiple=True, metavar="GLOB", help="Fetch just these files."),
    click.option("--exec", "hook", metavar="COMMAND", help="Run this after each new version."),
    click.option("--follow", is_flag=True, help="Stay, and fetch each of a channel's versions."),
    click.option("--keep", type=int, metavar="N", help="Keep so many earlier versions."),
    click.option("--sha256", metavar="HEX", help="What the file's SHA-256 must be."),
    click.option("--hf-cache", is_flag=True, help="Put it where huggingface_hub looks for it."),
)
# The settings of every peer. One that is not given is None or empty.
shared = _together(
    click.option("--listen", metavar=_ADDRESS, help="Default: all interfaces, port 7420."),
    click.option("--advertise", metavar=_ADDRESS, help="The address that others dial."),
    _many("--peer", "peers", _ADDRESS, "Also dial this peer or name."),
    _many("--tracker", "trackers", "URL", "A BitTorrent tracker."),
    click.option("--dht/--no-dht", default=None, help="Find peers in the Mainline DHT."),
    _many("--dht-node", "dht_nodes", _ADDRESS, "Enter the DHT here, not by its public routers."),
    click.option("--mdns/--no-mdns", default=None, help="Find peers on the LAN (default)."),
    click.option("--upload-limit", metavar="RATE", help="Like 5MB, 5MiB or 40Mbit."),
    click.option("--download-limit", metavar="RATE", help="Likewise, a second."),
    click.option(
        "--schedule",
        type=click.Choice(["balanced", "paper"]),
        help="How classes are drawn. Default: balanced.",
    ),
    click.option("--feedback/--no-feedback", default=None, help="Say what is missing (default)."),
    click.option(
        "--compress",
        type=click.Choice(["auto", "always", "never"]),
        help="Default: auto, which is whenever that is quicker.",
    ),
    click.option("--zone", metavar="NAME", help="Keep traffic inside this zone or site."),
    click.option("--name", metavar="NAME", help="As others see it. Default: the host's."),
    click.option("--congestion", metavar="NAME", help="TCP's. Default: bbr, if allowed."),
    click.option("--memory", metavar="SIZE", help="The most for data in transit."),
    click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"])),
    click.option("--log-format", type=click.Choice(["text", "json"]), help="For stderr."),
)


def read_id_argument(argument: str | None) -> str:
    """As `read_id`, where a file is a slip unless it is a follower's copy."""
    from sncpeer.storage.state.aliases import resolve

    if argument and os.path.isfile(argument):
        try:
            resolve(argument)
        except UsageError:
            name = printable(argument)
            raise UsageError(
                f"{name} is a file, not a swarm id; if it holds one, write @{name}"
            ) from None
    return read_id(argument)


def warn_of_healthy_hold(hold: bool, healthy: bool) -> None:
    if hold and healthy:
        messages.warn("no hook runs for a held version, so --healthy waits for `sncpeer promote`")


def holds_an_id(path: str) -> bool:
    from sncpeer.protocol.swarm_id import parse_id
    from sncpeer.storage.state.home import read_text

    with suppress(UsageError):
        return os.path.isfile(path) and bool(parse_id(read_text(Path(path), "a file")))
    return False


def id_file_advice(path: str) -> str:
    name = printable(path)
    return f"{name} holds an id, which is a secret; to fetch what that stands for, write @{name}"


def read_id(argument: str | None) -> str:
    """An id from the argument itself, from `@file`, from `-` (stdin), or from SNCPEER_ID."""
    from sncpeer.limits import MAX_TEXT_FILE_BYTES
    from sncpeer.storage.state.home import read_text
    from sncpeer.text import decode_text

    if argument is None:
        argument = os.environ.get("SNCPEER_ID", "").strip()
        if not argument:
            raise UsageError("no swarm id; give the one that `sncpeer seed` printed")
    if argument == "-":
        data = sys.stdin.buffer.read(MAX_TEXT_FILE_BYTES) if sys.stdin else b""
        return decode_text(data, "standard input")
    if argument.startswith("@"):
        return read_text(Path(os.path.expanduser(argument[1:])), "the id file")
    return argument
