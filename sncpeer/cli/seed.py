"""`sncpeer seed`, a thin shell around the Python API."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import fleet_table, messages
from sncpeer.cli.display.progress import Display
from sncpeer.cli.event_loop import prepare, run
from sncpeer.text import format_bytes, printable

if TYPE_CHECKING:
    from sncpeer import Fleet, Options, Progress


@click.command()
@click.argument("path", metavar="PATH|URL", type=flags.PATH)
@click.option("--id-file", type=flags.PATH, metavar="FILE", help="Also write the id here.")
@flags.until("End once so many peers have finished.")
@flags.sending
@flags.shared
def seed(path: str, id_file: str | None, until: int | None, healthy: bool, **given: Any) -> None:
    """Serve a file, a folder or what is at a URL until stopped, and print its id."""
    from sncpeer import api
    from sncpeer.node.rollout.fleet_view import Goal
    from sncpeer.node.tasks import in_thread
    from sncpeer.storage.state.home import write_private

    names = "code", "archive", "exclude", "channel", "label", "hold", "base"
    arguments = {name: given.pop(name) for name in names}
    options = prepare(given)
    Goal(until, healthy)  # raises now for what `wait` would refuse once the version is out
    flags.warn_of_healthy_hold(arguments["hold"], healthy)
    if flags.holds_an_id(path):
        messages.warn(flags.id_file_advice(path))
    seedings: list[api.Seeding] = []
    reached = []

    async def serve(display: Display) -> None:
        async with api.seed(path, options=options, on_progress=display, **arguments) as seeding:
            messages.warn_of_content(seeding.skipped, seeding.warnings)
            if id_file is not None:
                await in_thread(lambda: write_private(Path(id_file), seeding.id + "\n"))
            seedings.append(seeding)
            display.result(seeding.id)
            messages.say(_invitation(seeding.id, id_file, options), "seeding")
            if lines := fleet_table.versions(fleet := seeding.fleet()):
                facts = {
                    k: v
                    for k, v in vars(fleet).items()
                    if k not in ("peers", "finished", "healthy")
                }
                messages.say("\n".join(lines), "published", **facts)
            display.fleet = seeding.fleet
            await seeding.wait(until, healthy=healthy)
            reached.append(True)

    display = Display()
    try:
        with display:
            # Being stopped is how seeding ends, unless a script is waiting for peers to finish.
            run(serve(display), is_done=lambda: reached if until else seedings)
    finally:
        if seedings and display.latest:
            _sum_up(seedings[0].fleet(), display.latest)


def _sum_up(fleet: "Fleet", progress: "Progress") -> None:
    copies = progress.sent_bytes / progress.total if progress.total else 0.0
    lines = fleet_table.summary(fleet) or ["No peer was heard of."]
    lines.append(f"Sent {format_bytes(progress.sent_bytes)}, which is {copies:.2f} copies.")
    states = ("done", "failed", "vanished")
    names = {state: [peer.name for peer in fleet.peers if peer.state == state] for state in states}
    messages.say("\n".join(lines), "seeded", sent_bytes=progress.sent_bytes, copies=copies, **names)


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
