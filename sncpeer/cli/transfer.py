"""`sncpeer seed` and `sncpeer fetch`: thin shells around the Python API."""

import json
import os
import select
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags, output, roll
from sncpeer.cli.display import Display
from sncpeer.cli.running import Interrupted, prepare, run
from sncpeer.errors import UsageError
from sncpeer.limits import MIB
from sncpeer.text import format_bytes, format_version, printable

if TYPE_CHECKING:
    from sncpeer.api import Fleet, Options, Progress, Result


@click.command()
@click.argument("path", type=flags.PATH)
@click.option("--id-file", type=flags.PATH, metavar="FILE", help="Also write the id here.")
@flags.until("End once so many peers have finished.")
@flags.sending
@flags.shared
def seed(path: str, id_file: str | None, until: int | None, **given: Any) -> None:
    """Serve a file or folder until stopped, and print its id."""
    from sncpeer import api
    from sncpeer.node.tasks import in_thread
    from sncpeer.storage.home import write_private

    wishes = {name: given.pop(name) for name in ("code", "archive", "exclude", "channel")}
    options = prepare(given)
    seedings: list[api.Seeding] = []
    reached = []

    async def serve(display: Display) -> None:
        async with api.seed(path, options=options, on_progress=display, **wishes) as seeding:
            output.warn_of_losses(seeding.skipped, seeding.warnings)
            if id_file is not None:
                await in_thread(lambda: write_private(Path(id_file), seeding.id + "\n"))
            seedings.append(seeding)
            display.result(seeding.id)
            output.say(_invitation(seeding.id, id_file, options), "seeding")
            display.fleet = seeding.fleet
            await seeding.wait(until)
            reached.append(True)

    display = Display()
    try:
        with display:
            # Being stopped is how seeding ends, unless a script is waiting for peers to finish.
            run(serve(display), is_done=lambda: reached if until else seedings)
    finally:
        if seedings and display.latest:
            _sum_up(seedings[0].fleet(), display.latest)


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@flags.receiving
@click.option(
    "--linger",
    type=flags.Duration(),
    help="Serve others for this long afterwards. Default: up to 30s, while they need it.",
)
@click.option(
    "--timeout",
    type=flags.Duration(),
    default=300,
    help="Give up after this long without progress. Default: 5m.",
)
@click.option("--json", "as_json", is_flag=True, help="Print each result as a JSON object.")
@flags.shared
def fetch(swarm_id: str | None, where: str | None, as_json: bool, **given: Any) -> None:
    """Fetch a file or folder. Run it again to resume.

    ID is the word that `sncpeer seed` printed, or @FILE, or - for stdin. Default: $SNCPEER_ID.
    """
    from sncpeer import api

    names = "as_path", "force", "reuse", "only", "hook", "follow", "linger", "timeout"
    wishes = {name: given.pop(name) for name in names}
    options, results = prepare(given), []

    def completed(result: "Result") -> None:
        results.append(result)
        facts = vars(result) | {"path": str(result.path)}
        output.say(_summary(result, is_stream=where == "-"), "fetched", **facts)
        if as_json:
            display.result(json.dumps(facts))
        if where == "-":
            _end_stdout()

    def is_done() -> bool:
        """To stop a hook is to leave the work unfinished, except where it never ends."""
        latest, awaits_hook = display.latest, wishes["hook"] and not wishes["follow"]
        has_ended = latest is not None and latest.phase == "serving" and not latest.hook
        return bool(results) and (has_ended or not awaits_hook)

    target = _stdout(as_json) if where == "-" else where
    text = flags.read_id_argument(swarm_id)
    try:
        with Display() as display:
            fetching = api.fetch(
                text, target, options=options, on_progress=display, on_complete=completed, **wishes
            )
            run(fetching, is_done)
    except Interrupted:
        output.say("Stopped." + " Run the same command to go on." * (where != "-"), "stopped")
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


def _sum_up(fleet: "Fleet", progress: "Progress") -> None:
    copies = progress.sent_bytes / progress.total if progress.total else 0.0
    lines = roll.summary(fleet) or ["No peer was heard of."]
    lines.append(f"Sent {format_bytes(progress.sent_bytes)}, which is {copies:.2f} copies.")
    states = ("done", "failed", "vanished")
    names = {state: [peer.name for peer in fleet.peers if peer.state == state] for state in states}
    output.say("\n".join(lines), "seeded", sent_bytes=progress.sent_bytes, copies=copies, **names)


def _invitation(swarm_id: str, id_file: str | None, options: "Options") -> str:
    """What to run, and where. An id that went to a file stays out of the log."""
    from sncpeer.protocol.swarm_id import parse_id

    word = swarm_id if id_file is None else "@" + printable(id_file)
    nodes = [word for node in options.dht_nodes for word in ("--dht-node", node)]
    command = shlex.join(["sncpeer", "fetch", word, *["--dht"] * options.dht, *nodes])
    if not all(address.is_loopback for address in parse_id(swarm_id).addresses):
        where = "On the other machines" + ", with a copy of the id file" * (id_file is not None)
        return f"\n{where}, run:\n\n  {command}\n"
    advice = (
        "give --advertise an address that they reach"
        if options.advertise
        else "give --listen an address that they reach, or leave it out"
        if options.listen
        else "connect this one to a network, and seed again"
    )
    return (
        f"\nThe id has only a loopback address. On this machine, run:\n\n  {command}\n\n"
        f"For other machines, {advice}.\n"
    )


def _summary(result: "Result", is_stream: bool) -> str:
    size = format_bytes(result.bytes)
    what = f"{size} to stdout" if is_stream else f"{printable(result.path)} ({size})"
    what += f", version of {format_version(result.version)}," if result.version else ""
    if result.bytes and not (result.received_bytes or result.reused_bytes or is_stream):
        return f"Verified {what.removesuffix(',')}; there was nothing to transfer."
    facts = []
    if result.reused_bytes:
        facts += [f"reused {format_bytes(result.reused_bytes)}"]
        facts += [f"received {format_bytes(result.received_bytes)}"]
    elif result.received_bytes >= MIB:  # else these would measure only the round trips
        rate = format_bytes(result.received_bytes / (1 + result.overhead) / result.seconds)
        facts += [f"{rate}/s", f"overhead {result.overhead:.1%}"]
    return f"Fetched {what} in {result.seconds:.1f} s{': ' * bool(facts)}{', '.join(facts)}."
