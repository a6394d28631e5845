"""Flags and arguments that several commands share."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from sncpeer.errors import UsageError
from sncpeer.units import parse_duration

F = TypeVar("F", bound=Callable[..., Any])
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


def shared(command: F) -> F:
    """The settings of `seed`, `fetch` and `daemon`. One that is not given is None or empty."""
    address = "HOST:PORT"
    for option in reversed(
        [
            click.option("--listen", metavar=address, help="Default: all interfaces, port 7420."),
            click.option("--advertise", metavar=address, help="The address that others dial."),
            click.option(
                "--peer",
                "peers",
                multiple=True,
                metavar=address,
                help="Also dial this peer or name.",
            ),
            click.option(
                "--tracker", "trackers", multiple=True, metavar="URL", help="A BitTorrent tracker."
            ),
            click.option("--dht/--no-dht", default=None, help="Find peers in the Mainline DHT."),
            click.option(
                "--dht-node",
                "dht_nodes",
                multiple=True,
                metavar=address,
                help="Enter the DHT here, and not by the public routers.",
            ),
            click.option("--mdns/--no-mdns", default=None, help="Find peers on the LAN (default)."),
            click.option("--upload-limit", metavar="RATE", help="Like 5MB, 5MiB or 40Mbit."),
            click.option("--download-limit", metavar="RATE", help="Likewise, a second."),
            click.option(
                "--schedule",
                type=click.Choice(["balanced", "paper"]),
                help="How classes are drawn. Default: balanced.",
            ),
            click.option(
                "--feedback/--no-feedback", default=None, help="Ask for what is missing (default)."
            ),
            click.option("--zone", metavar="NAME", help="Keep traffic inside this zone or site."),
            click.option("--congestion", metavar="NAME", help="TCP's. Default: bbr, if allowed."),
            click.option(
                "--memory",
                metavar="SIZE",
                help="For data under way. Default: 192MiB; daemon: 448MiB.",
            ),
            click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"])),
            click.option("--log-format", type=click.Choice(["text", "json"]), help="For stderr."),
        ]
    ):
        command = option(command)
    return command


def read_id(argument: str | None) -> str:
    """An id from the argument itself, from `@file`, from `-` (stdin), or from SNCPEER_ID."""
    from sncpeer.limits import MAX_TEXT_FILE_BYTES
    from sncpeer.storage.home import read_text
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
