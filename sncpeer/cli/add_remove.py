"""`sncpeer add` and `sncpeer remove`, which change the swarms of a running daemon."""

import os
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.cli.display.progress import Display
from sncpeer.errors import UsageError
from sncpeer.text import printable

if TYPE_CHECKING:
    from sncpeer.node.transfer.progress import Progress

_FOR_PATHS = ("archive", "base", "exclude", "channel", "code", "until", "label", "hold", "healthy")


@click.command()
@click.argument("what", metavar="PATH|ID|URL", type=flags.PATH, required=False)
@flags.sending
@flags.until("For a path: return only once so many peers have finished.")
@flags.receiving
@click.option("--wait", is_flag=True, help="For an id: return only once the result is there.")
@flags.timeout(300, "Stop waiting after this long without progress. Default: 5m.")
def add(what: str | None, wait: bool, timeout: float, **given: Any) -> None:
    """Have the daemon seed a path and print its id, or fetch an id and then serve it.

    A path takes the flags of `seed`, and an id those of `fetch`. A channel is always followed.
    ID may also be @FILE, or - for stdin. Default: $SNCPEER_ID.
    A URL is seeded if a flag of `seed` is given, such as --channel, and is otherwise fetched.
    """
    from sncpeer.protocol.swarm_id import looks_like_id
    from sncpeer.remote.url import is_url

    is_id = what is None or what == "-" or what.startswith("@") or looks_like_id(what)
    is_path = what is not None and (not is_id or os.path.lexists(what))
    are_set = {
        name for name, value in given.items() if value is not False and value not in (None, ())
    }
    if is_url(what):
        is_path = bool(are_set.intersection(_FOR_PATHS))
    for parameter in click.get_current_context().command.params:
        if parameter.name in are_set and (parameter.name in _FOR_PATHS) != is_path:
            if what and is_path and flags.holds_an_id(what):
                raise UsageError(flags.id_file_advice(what))
            its, this = ("an id", "a path") if is_path else ("a path", "an id")
            raise UsageError(
                f"{parameter.opts[0]} goes with {its}, and this is {this}; leave it out"
            )
    if what and is_path and flags.holds_an_id(what):
        if wait:
            raise UsageError(flags.id_file_advice(what))
        messages.warn(flags.id_file_advice(what))
    flags.warn_of_healthy_hold(given["hold"], given["healthy"])
    if given["healthy"] and not given["until"]:
        raise UsageError("--healthy says which peers --until counts; add --until N")
    with Display() as display:
        if what is not None and is_path:
            _add_path(what, given, timeout, display)
            return
        added = _add_id(flags.read_id(what), given, wait, timeout, display)
    path = printable(added["path"])
    text = (
        f"Fetched {path}." if added["complete"] else f"Added {added['key']}; see `sncpeer status`."
    )
    messages.say(text, "added")


def _add_path(path: str, given: dict[str, Any], timeout: float, display: Display) -> None:
    from sncpeer.remote.url import is_url

    where = {"url": path} if is_url(path) else {"path": _absolute(path)}
    request = {"do": "seed", **where} | {name: given[name] for name in _FOR_PATHS}
    if given["base"] is not None:
        request["base"] = _absolute(given["base"])
    added = _ask(request, display)
    messages.warn_of_content(added["skipped"], added.get("warnings", ()))
    display.result(added["id"])
    if until := given["until"]:
        goal = {"peers": until, "healthy": given["healthy"], "wait": timeout}
        _ask({"do": "until", "key": added["key"], **goal}, display)


def _add_id(text: str, given: dict[str, Any], wait: bool, timeout: float, display: Display) -> Any:
    from sncpeer.protocol.swarm_id import parse_id
    from sncpeer.remote.url import is_url

    where, as_path = given["where"], given["as_path"]
    if where == "-":
        raise UsageError("the daemon cannot write to your stdout; use `sncpeer fetch -o -`")
    if where is not None and as_path is not None:
        raise UsageError("-o and --as both say where the result goes; give one of them")
    if as_path is not None and Path(as_path).name in ("", ".."):
        raise UsageError(f"--as {printable(as_path)} gives the result no name; end it in one")
    if given["hf_cache"] and (where or as_path):
        raise UsageError("--hf-cache says where the result goes; leave out -o and --as")
    names = "force", "only", "hook", "follow", "keep", "hf_cache"
    request = {name: given[name] for name in names} | {
        "do": "fetch",
        **({"url": text, "id": ""} if is_url(text) else {"id": parse_id(text).encode()}),
        "sha256": "" if given["sha256"] is None else given["sha256"].strip().lower() or "?",
        "timeout": timeout,
        "output": _absolute(as_path or where or "."),
        "exact": as_path is not None,
        "reuse": [_absolute(path) for path in given["reuse"]],
        "wait": timeout if wait else None,
    }
    return _ask(request, display)


def _ask(request: dict[str, Any], display: Display) -> Any:
    from sncpeer.daemon.client import ask_to_add

    def report(fields: dict[str, Any]) -> None:
        display.warn_once(fields.pop("troubles", ()))
        display(cast("Progress", SimpleNamespace(**fields)))

    return ask_to_add(request, report)


@click.command()
@click.argument("what", metavar="PATH|KEY|ID|URL", type=flags.PATH)
def remove(what: str) -> None:
    """Have the daemon leave a swarm. No data is deleted.

    KEY is what `sncpeer status` shows, or its start. ID may also be a channel's name, @FILE, or -
    for stdin.
    """
    from sncpeer.daemon.client import ask
    from sncpeer.daemon.find_swarm import key_named
    from sncpeer.protocol.swarm_id import looks_like_id, parse_id

    text = flags.read_id(what)
    if looks_like_id(text) and not os.path.lexists(text):
        removed = ask({"do": "remove", "id": parse_id(text).encode()})
    else:
        word = text if text == what else text.strip()
        if not word:
            raise UsageError("that names no swarm; give a path, a key or an id")
        removed = ask({"do": "remove", "key": key_named(word, ask({"do": "status"})["swarms"])})
    messages.say(f"Removed {removed['key']}; its files are still there.", "removed")


def _absolute(path: str) -> str:
    if not path:
        raise UsageError("the path is empty; give a file or a folder")
    return str(Path(path).absolute())
