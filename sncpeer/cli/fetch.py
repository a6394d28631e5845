"""`sncpeer fetch`, a thin shell around the Python API."""

import json
import os
import select
import sys
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.cli.display.progress import Display
from sncpeer.cli.event_loop import Interrupted, prepare, run
from sncpeer.errors import UsageError
from sncpeer.limits import MIB
from sncpeer.text import format_bytes, format_version, printable

if TYPE_CHECKING:
    from sncpeer import Result


@click.command()
@click.argument("swarm_id", metavar="ID|URL", required=False)
@flags.receiving
@click.option(
    "--linger",
    type=flags.Duration(),
    help="Serve others for this long afterwards. Default: up to 30s, while they need it.",
)
@flags.timeout(300, "Give up after this long without progress. Default: 5m.")
@click.option("--json", "as_json", is_flag=True, help="Print each result as a JSON object.")
@flags.shared
def fetch(swarm_id: str | None, where: str | None, as_json: bool, **given: Any) -> None:
    """Fetch a file or folder. Run it again to resume.

    ID is the word that `sncpeer seed` printed, or @FILE, or - for stdin. Default: $SNCPEER_ID.

    URL is hf://ORG/NAME, s3://BUCKET/PREFIX or https://... Machines that have the same
    $SNCPEER_SECRET share the reading of it.
    """
    from sncpeer import api

    names = "as_path", "force", "reuse", "only", "hook", "follow", "keep", "linger", "timeout"
    arguments = {name: given.pop(name) for name in (*names, "sha256", "hf_cache")}
    options, results = prepare(given), []

    def completed(result: "Result") -> None:
        results.append(result)
        facts = vars(result) | {"path": str(result.path)}
        summary = _summary(result, is_stream=where == "-")
        messages.say(summary, summary.split()[0].lower(), **facts)
        if as_json:
            display.result(json.dumps(facts))
        if where == "-":
            _end_stdout()

    def is_done() -> bool:
        """To stop a hook is to leave the work unfinished, except where it never ends."""
        latest, awaits_hook = display.latest, arguments["hook"] and not arguments["follow"]
        has_ended = latest is not None and latest.phase == "serving" and not latest.hook
        return bool(results) and (has_ended or not awaits_hook)

    target = _stdout(as_json) if where == "-" else where
    text = flags.read_id_argument(swarm_id)
    try:
        with Display() as display:
            fetching = api.fetch(
                text,
                target,
                options=options,
                on_progress=display,
                on_complete=completed,
                **arguments,
            )
            run(fetching, is_done)
    except Interrupted:
        messages.say("Stopped." + " Run the same command to go on." * (where != "-"), "stopped")
        raise


class _Stdout:
    """Past the queue of `sys.stdout`, as here the reader must set the pace."""

    def write(self, data: memoryview) -> int:
        while True:
            try:
                return os.write(1, data)
            except BlockingIOError:  # another process on the same pipe made it so
                select.select([], [1], [])

    def flush(self) -> None:
        pass


def _stdout(as_json: bool) -> _Stdout:
    if as_json:
        raise UsageError("--json and -o - both need stdout; use --log-format json instead")
    if os.isatty(1) or sys.__stdout__ is None:
        raise UsageError("-o - needs a reader, and not a terminal; pipe it, as in `| tar x`")
    return _Stdout()


def _end_stdout() -> None:
    """So that the reader need not wait while we linger."""
    if not os.path.sameopenfile(1, 2):
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, 1)
        os.close(nowhere)


def _summary(result: "Result", is_stream: bool) -> str:
    size = format_bytes(result.bytes)
    what = f"{size} to stdout" if is_stream else f"{printable(result.path)} ({size})"
    version = format_version(result.version, result.label, result.published, result.channel)
    what += f", {version}," if result.version else ""
    has_moved = result.received_bytes or result.reused_bytes or result.source_bytes
    if result.bytes and not (has_moved or is_stream):
        return f"Verified {what.removesuffix(',')}; there was nothing to transfer."
    facts = []
    if result.source_bytes:
        parts = {"reused {}": result.reused_bytes, "read {} from the source": result.source_bytes}
        parts["received {} from peers"] = result.received_bytes
        facts += [words.format(format_bytes(size)) for words, size in parts.items() if size]
    elif result.reused_bytes or result.saved_bytes > result.bytes / 100:
        facts += [f"reused {format_bytes(result.reused_bytes)}"] * bool(result.reused_bytes)
        facts += [f"received {format_bytes(result.received_bytes)}"]
        facts += [f"saved {result.saved_bytes * 1000 // max(1, result.bytes) / 10:g}%"]
    elif result.received_bytes >= MIB:  # else these would measure only the round trips
        rate = format_bytes(result.received_bytes / (1 + result.overhead) / result.seconds)
        facts += [f"{rate}/s", f"overhead {result.overhead:.1%}"]
    return f"Fetched {what} in {result.seconds:.1f} s{': ' * bool(facts)}{', '.join(facts)}."
