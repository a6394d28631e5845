"""`sncpeer info` and `sncpeer peers`, which look at a swarm and fetch nothing."""

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags, leaving, roll
from sncpeer.cli.display import Display
from sncpeer.cli.running import prepare, run
from sncpeer.text import format_bytes, format_version, printable

if TYPE_CHECKING:
    from sncpeer.node.looking import Fleet, Info


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--timeout", type=flags.Duration(), default=15, help="For an answer to come. Default: 15s."
)
@flags.shared
def info(swarm_id: str | None, as_json: bool, timeout: float, **given: Any) -> None:
    """List a swarm's names and sizes, and fetch no data.

    ID is as for `fetch`.
    """
    from sncpeer import api

    options, text, found = prepare(given), flags.read_id_argument(swarm_id), []

    async def ask() -> None:
        found.append(await api.info(text, timeout=timeout, options=options))

    run(ask(), is_done=lambda: found)
    click.echo(json.dumps(asdict(found[0])) if as_json else _listing(found[0]))


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@flags.until("Wait until so many peers have finished.")
@click.option(
    "--timeout",
    type=flags.Duration(),
    help="For all of it. Default: 15s; with --until, until nothing has changed for 5m.",
)
@flags.shared
def peers(
    swarm_id: str | None, as_json: bool, until: int | None, timeout: float | None, **given: Any
) -> None:
    """Show who has finished, and fetch nothing.

    ID is as for `fetch`.
    """
    from sncpeer import api

    options, text = prepare(given), flags.read_id_argument(swarm_id)
    seen: list[Fleet] = []
    done = []

    def update(fleet: "Fleet") -> None:
        seen[:] = [fleet]
        if until:
            display.show_fleet(fleet)

    async def watch() -> None:
        done.append(
            await api.peers(text, until=until, timeout=timeout, options=options, on_update=update)
        )

    try:
        with Display() as display:
            run(watch(), is_done=lambda: done)
    finally:
        # Also after a time-out, when it is the stragglers that a script wants.
        leaving.stdout_is_the_point()
        for fleet in seen:
            _print(fleet, as_json)


def _print(fleet: "Fleet", as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(asdict(fleet)))
        return
    width = roll.screen()[0] if sys.stdout.isatty() else None
    version = [f"version of {format_version(fleet.version)}"] * bool(fleet.version)
    click.echo("\n".join([*roll.table(fleet, width), *version, roll.headline(fleet)]))


def _listing(found: "Info") -> str:
    lines = []
    for entry in found.entries:
        size = format_bytes(entry.bytes) if entry.kind == "file" else ""
        arrow = {"folder": "/", "link": " -> ", "hard link": " = "}.get(entry.kind, "")
        lines.append(f"{size:>10}  {printable(entry.path + arrow + entry.target)}")
    files = sum(entry.kind == "file" for entry in found.entries)
    version = f", version of {format_version(found.version)}" if found.version else ""
    total = f"{printable(found.name)}: {files:,} file{'s' * (files != 1)}{version}"
    return "\n".join([*lines, f"{format_bytes(found.bytes):>10}  in all, {total}"])
