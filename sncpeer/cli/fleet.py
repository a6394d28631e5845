"""`sncpeer daemon`, and the commands that talk to it: `add`, `status` and `remove`."""

import json
import os
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import click

from sncpeer.cli import flags, output
from sncpeer.cli.display import Display
from sncpeer.cli.running import run, set_up
from sncpeer.errors import UsageError
from sncpeer.text import format_bytes, printable

if TYPE_CHECKING:
    from sncpeer.node.progress import Progress

_START_SECONDS = 5.0  # for which `add` waits for a daemon that may be starting


@click.command()
@click.option("--config", type=flags.PATH, envvar="SNCPEER_CONFIG", help="A TOML file of settings.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve /metrics and /healthz here.")
@flags.shared
def daemon(config: str | None, **given: Any) -> None:
    """Serve many swarms on one port, and remember them across restarts."""
    from sncpeer.daemon import service
    from sncpeer.node.settings import load
    from sncpeer.storage.home import home

    settings = load(service.DaemonSettings, given, None if config is None else Path(config))
    set_up(settings)
    run(service.run(settings, home()))


@click.command()
@click.argument("what", metavar="PATH|ID", type=flags.PATH, required=False)
@click.option("-o", "--output", "where", type=flags.PATH, help="For an id: as with `fetch`.")
@click.option("--force", is_flag=True, help="For an id: replace what is there.")
@click.option("--wait", is_flag=True, help="For an id: return only once the result is there.")
@click.option(
    "--timeout",
    type=flags.Duration(),
    default=300,
    help="With --wait: stop waiting after this long without progress. Default: 5m.",
)
@click.option("--code", metavar="SPEC", help="For a path: as with `seed`.")
def add(
    what: str | None, where: str | None, force: bool, wait: bool, timeout: float, code: str | None
) -> None:
    """Have the daemon seed a path and print its id, or fetch an id and then serve it.

    ID may also be @FILE, or - for stdin. Default: $SNCPEER_ID.
    """
    from sncpeer.daemon.client import ask
    from sncpeer.protocol.swarm_id import SwarmId, looks_like_id

    with Display() as display:

        def report(fields: dict[str, Any]) -> None:
            display(cast("Progress", SimpleNamespace(**fields)))

        is_id = what is None or what == "-" or what.startswith("@") or looks_like_id(what)
        if what is not None and (not is_id or os.path.lexists(what)):
            if where is not None or force:
                raise UsageError("-o and --force go with an id, and this is a path; leave them out")
            added = ask(
                {"do": "seed", "path": _absolute(what), "code": code}, report, _START_SECONDS
            )
            for name, reason in added["skipped"]:
                output.warn(f"skipped {name}: {reason}")
            display.result(added["id"])
            return
        if code is not None:
            raise UsageError("--code goes with a path, as an id's code is settled; leave it out")
        request = {"do": "fetch", "id": SwarmId.parse(flags.read_id(what)).encode(), "force": force}
        request |= {"output": _absolute(where or "."), "wait": timeout if wait else None}
        added = ask(request, report, _START_SECONDS)
    path = printable(added["path"])
    text = (
        f"Fetched {path}." if added["complete"] else f"Added {added['key']}; see `sncpeer status`."
    )
    output.say(text, "added")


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
        output.say("The daemon has no swarms; give it one with `sncpeer add`.", "empty")


@click.command()
@click.argument("what", metavar="PATH|KEY|ID", type=flags.PATH)
def remove(what: str) -> None:
    """Have the daemon leave a swarm. No data is deleted.

    KEY is what `sncpeer status` shows, or its start. ID may also be @FILE, or - for stdin.
    """
    from sncpeer.daemon.client import ask
    from sncpeer.daemon.naming import key_named
    from sncpeer.protocol.swarm_id import SwarmId, looks_like_id

    text = flags.read_id(what)
    if looks_like_id(text) and not os.path.lexists(text):
        removed = ask({"do": "remove", "id": SwarmId.parse(text).encode()})
    else:
        word = text if text == what else text.strip()
        if not word:
            raise UsageError("that names no swarm; give a path, a key or an id")
        removed = ask({"do": "remove", "key": key_named(word, ask({"do": "status"})["swarms"])})
    output.say(f"Removed {removed['key']}; its files are still there.", "removed")


def _absolute(path: str) -> str:
    if not path:
        raise UsageError("the path is empty; give a file or a folder")
    return str(Path(path).absolute())


def _table(swarms: list[dict[str, Any]]) -> str:
    rows = [("KEY", "STATE", "DONE", "SIZE", "PEERS", "SENT", "PATH")]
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
                format_bytes(swarm["sent_bytes"]),
                printable(swarm["path"]),
            )
        )
        if note:
            notes.append(f"\n{swarm['key']}: {printable(note)}")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines + notes)
