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
_LATER_WISHES = ("archive", "exclude", "channel", "until", "exact", "reuse", "only", "hook")
_FOR_PATHS = ("archive", "exclude", "channel", "code", "until")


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
@flags.sending
@flags.until("For a path: return only once so many peers have finished.")
@flags.receiving
@click.option("--wait", is_flag=True, help="For an id: return only once the result is there.")
@click.option(
    "--timeout",
    type=flags.Duration(),
    default=300,
    help="Stop waiting after this long without progress. Default: 5m.",
)
def add(what: str | None, wait: bool, timeout: float, **given: Any) -> None:
    """Have the daemon seed a path and print its id, or fetch an id and then serve it.

    A path takes the flags of `seed`, and an id those of `fetch`. A channel is always followed.
    ID may also be @FILE, or - for stdin. Default: $SNCPEER_ID.
    """
    from sncpeer.protocol.swarm_id import looks_like_id

    is_id = what is None or what == "-" or what.startswith("@") or looks_like_id(what)
    is_path = what is not None and (not is_id or os.path.lexists(what))
    for parameter in click.get_current_context().command.params:
        is_set = given.get(parameter.name or "") not in (None, False, ())
        if is_set and (parameter.name in _FOR_PATHS) != is_path:
            its, this = ("an id", "a path") if is_path else ("a path", "an id")
            raise UsageError(
                f"{parameter.opts[0]} goes with {its}, and this is {this}; leave it out"
            )
    with Display() as display:
        if what is not None and is_path:
            _add_path(what, given, timeout, display)
            return
        added = _add_id(flags.read_id(what), given, timeout if wait else None, display)
    path = printable(added["path"])
    text = (
        f"Fetched {path}." if added["complete"] else f"Added {added['key']}; see `sncpeer status`."
    )
    output.say(text, "added")


def _add_path(path: str, given: dict[str, Any], timeout: float, display: Display) -> None:
    request = {"do": "seed", "path": _absolute(path)} | {name: given[name] for name in _FOR_PATHS}
    added = _ask(request, display)
    output.warn_of_losses(added["skipped"], added.get("warnings", ()))
    display.result(added["id"])
    if until := given["until"]:
        _ask({"do": "until", "key": added["key"], "peers": until, "wait": timeout}, display)


def _add_id(text: str, given: dict[str, Any], wait: float | None, display: Display) -> Any:
    from sncpeer.protocol.swarm_id import parse_id

    where, as_path = given["where"], given["as_path"]
    if where == "-":
        raise UsageError("the daemon cannot write to your stdout; use `sncpeer fetch -o -`")
    if where is not None and as_path is not None:
        raise UsageError("-o and --as both say where the result goes; give one of them")
    if as_path is not None and Path(as_path).name in ("", ".."):
        raise UsageError(f"--as {printable(as_path)} gives the result no name; end it in one")
    request = {name: given[name] for name in ("force", "only", "hook", "follow")} | {
        "do": "fetch",
        "id": parse_id(text).encode(),
        "output": _absolute(as_path or where or "."),
        "exact": as_path is not None,
        "reuse": [_absolute(path) for path in given["reuse"]],
        "wait": wait,
    }
    return _ask(request, display)


def _ask(request: dict[str, Any], display: Display) -> Any:
    from sncpeer.daemon.client import ask

    def report(fields: dict[str, Any]) -> None:
        display(cast("Progress", SimpleNamespace(**fields)))

    # A daemon of release 0.1 may still be running, and must refuse what it would only ignore.
    if any(map(request.get, _LATER_WISHES)):
        request = request | {"do": f"{request['do']} with"}
    return ask(request, report, _START_SECONDS)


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
    from sncpeer.protocol.swarm_id import looks_like_id, parse_id

    text = flags.read_id(what)
    if looks_like_id(text) and not os.path.lexists(text):
        removed = ask({"do": "remove", "id": parse_id(text).encode()})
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
