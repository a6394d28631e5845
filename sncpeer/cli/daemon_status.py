"""`sncpeer daemon`, and `sncpeer status`, which shows its swarms."""

import json
from pathlib import Path
from typing import Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.cli.display.fleet_table import columns
from sncpeer.cli.event_loop import run, set_up
from sncpeer.text import format_bytes, format_version, printable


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
    """A daemon of an earlier release may still be running, and gives fewer fields."""
    rows = [["KEY", "STATE", "DONE", "SIZE", "PEERS", "FINISHED", "SENT", "VERSION", "PATH"]]
    notes = []
    for swarm in swarms:
        total = swarm["total"]
        done = 100 * swarm["done"] // max(1, total)
        rows.append(
            [
                swarm["key"],
                "waiting" if swarm["stall"] else swarm["phase"],
                f"{100 if swarm['complete'] and not swarm.get('held') else done}%",
                format_bytes(total) if swarm["name"] else "?",
                str(swarm["peers"]),
                str(swarm.get("finished_peers", "?")),
                format_bytes(swarm["sent_bytes"]),
                _version(swarm),
                printable(swarm["path"]),
            ]
        )
        notes += [f"{swarm['key']}: {printable(note)}" for note in _notes(swarm) if note]
    return "\n".join(columns(rows) + [""] * bool(notes) + notes)


def _version(swarm: dict[str, Any]) -> str:
    words = (swarm.get(name, "") for name in ("label", "published", "channel"))
    return format_version(swarm["version"], *words) if swarm.get("version") else ""


def _notes(swarm: dict[str, Any]) -> list[str]:
    placed, held, troubles = swarm.get("placed"), swarm.get("held"), swarm.get("troubles", [])
    notes = [
        swarm["error"] or swarm["stall"],
        f"hook {swarm.get('hook')}" * bool(swarm.get("hook")),
    ]
    if placed and placed != swarm["version"]:
        notes.append(f"{format_version(placed, swarm['placed_label'])} is still in place")
    if held:
        notes.append(f"{swarm['held_label'] or f'version {held}'} is held")
    return [*notes, *troubles[:10], f"and {len(troubles) - 10:,} more" * (len(troubles) > 10)]
