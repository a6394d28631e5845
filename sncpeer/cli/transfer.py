"""`sncpeer seed` and `sncpeer fetch`: thin shells around the Python API."""

import json
import math
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags, output
from sncpeer.cli.display import Display
from sncpeer.cli.running import Interrupted, run, set_up
from sncpeer.errors import UsageError
from sncpeer.limits import MIB
from sncpeer.text import format_bytes, printable

if TYPE_CHECKING:
    from sncpeer.api import Options, Result


@click.command()
@click.argument("path", type=flags.PATH)
@click.option("--id-file", type=flags.PATH, metavar="FILE", help="Also write the id here.")
@click.option("--code", metavar="SPEC", help="The code, like chunked:k=512,d=32.")
@flags.shared
def seed(path: str, id_file: str | None, code: str | None, **given: Any) -> None:
    """Serve a file or folder until stopped, and print its swarm id."""
    from sncpeer import api
    from sncpeer.node.tasks import in_thread
    from sncpeer.storage.home import write_private

    options = _prepare(given)
    ids = []

    async def serve(display: Display) -> None:
        async with api.seed(path, code=code, options=options, on_progress=display) as seeding:
            for name, reason in seeding.skipped:
                output.warn(f"skipped {name}: {reason}")
            if id_file is not None:
                await in_thread(lambda: write_private(Path(id_file), seeding.id + "\n"))
            ids.append(seeding.id)  # from here on, being stopped is how seeding ends
            display.result(seeding.id)
            output.say(_invitation(seeding.id, id_file, options), "seeding")
            await seeding.wait()

    with Display() as display:
        run(serve(display), is_done=lambda: ids)


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@click.option(
    "-o", "--output", "where", type=flags.PATH, help="The result, or a folder to put it in."
)
@click.option("--force", is_flag=True, help="Replace what is there, once the new copy is verified.")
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
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@flags.shared
def fetch(
    swarm_id: str | None,
    where: str | None,
    force: bool,
    linger: float | None,
    timeout: float,
    as_json: bool,
    **given: Any,
) -> None:
    """Fetch a swarm's file or folder. Run it again to resume.

    ID is the word that `sncpeer seed` printed, or @FILE, or - for stdin. Default: $SNCPEER_ID.
    """
    from sncpeer import api
    from sncpeer.protocol.swarm_id import looks_like_id

    options = _prepare(given)
    results = []

    def completed(result: "Result") -> None:
        results.append(result)
        facts = vars(result) | {"path": str(result.path)}
        output.say(_summary(result), "fetched", **facts)
        if as_json:
            display.result(json.dumps(facts))

    if swarm_id and not looks_like_id(swarm_id) and os.path.isfile(swarm_id):
        name = printable(swarm_id)
        raise UsageError(f"{name} is a file, not a swarm id; if it holds one, write @{name}")
    text = flags.read_id(swarm_id)
    try:
        with Display() as display:
            run(
                api.fetch(
                    text,
                    where,
                    force=force,
                    linger=linger,
                    timeout=None if timeout == math.inf else timeout,
                    options=options,
                    on_progress=display,
                    on_complete=completed,
                ),
                is_done=lambda: results,
            )
    except Interrupted:
        output.say("Stopped. Run the same command to go on.", "stopped")
        raise


def _prepare(given: dict[str, Any]) -> "Options":
    from sncpeer.node.settings import Settings, load

    settings = load(Settings, given)
    set_up(settings)
    return settings.options()


def _invitation(swarm_id: str, id_file: str | None, options: "Options") -> str:
    """What to run, and where. An id that went to a file stays out of the log."""
    from sncpeer.protocol.swarm_id import SwarmId

    word = swarm_id if id_file is None else "@" + printable(id_file)
    nodes = [word for node in options.dht_nodes for word in ("--dht-node", node)]
    command = shlex.join(["sncpeer", "fetch", word, *["--dht"] * options.dht, *nodes])
    if not all(address.is_loopback for address in SwarmId.parse(swarm_id).addresses):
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


def _summary(result: "Result") -> str:
    what = f"{printable(result.path)} ({format_bytes(result.bytes)})"
    if result.bytes and not result.received_bytes:
        return f"Verified {what}; there was nothing to transfer."
    if result.bytes < MIB:  # a rate or an overhead would measure only the round trips
        return f"Fetched {what} in {result.seconds:.1f} s."
    rate = format_bytes(result.received_bytes / (1 + result.overhead) / result.seconds)
    return f"Fetched {what} in {result.seconds:.1f} s: {rate}/s, overhead {result.overhead:.1%}."
