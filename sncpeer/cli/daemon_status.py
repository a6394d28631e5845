"""`sncpeer daemon`, and `sncpeer status`, which shows its swarms."""

import json
from pathlib import Path
from typing import Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.cli.event_loop import run, set_up
from sncpeer.text import format_bytes, printable


@click.command()
@click.option("--config", type=flags.PATH, envvar="SNCPEER_CONFIG", help="A TOML file of settings.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve /metrics and /healthz here.")
@flags.shared
def daemon(config: str | None, **given: Any) -> None:
    """Serve many swarms on one port, and remember them across restarts."""
    from sncpeer.daemon import service
    from sncpeer.node.settings import load
    from sncpeer.storage.state.home import home

    settings = load(service.DaemonSettings, given, None if config is None else Path(config))
    set_up(settings)
    run(service.run(settings, home()))


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, ids included.")
def status(as_json: bool) -> None:
    """Show the daemon's swarms."""
    from sncpeer.daemon.client import ask

    answer = ask({"do": "status"})
    if as_json:
        click.echo(json.dumps(answer))
    elif answer["swarms"]:
        click.echo(_table(answer["swarms"]))
    else:
        messages.say("The daemon has no swarms; give it one with `sncpeer add`.", "empty")


def _table(swarms: list[dict[str, Any]]) -> str:
    rows = [("KEY", "STATE", "DONE", "SIZE", "PEERS", "FINISHED", "SENT", "PATH")]
    notes = []
    for swarm in swarms:
        total, note = swarm["total"], swarm["error"] or swarm["stall"]
        done = 100 if swarm["complete"] else 100 * swarm["done"] // max(1, total)
        rows.append(
            (
                swarm["key"],
                "waiting" if swarm["stall"] else swarm["phase"],
                f"{done}%",
                format_bytes(total) if swarm["name"] else "?",
                str(swarm["peers"]),
                str(swarm.get("finished_peers", "?")),  # an older daemon may still be running
                format_bytes(swarm["sent_bytes"]),
                printable(swarm["path"]),
            )
        )
        if note:
            notes.append(f"\n{swarm['key']}: {printable(note)}")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines + notes)
