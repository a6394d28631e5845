"""`sncpeer peers`, which shows who has finished."""

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import fleet_table, shutdown
from sncpeer.cli.display.progress import Display
from sncpeer.cli.event_loop import prepare, run

if TYPE_CHECKING:
    from sncpeer.node.rollout.fleet_view import Fleet


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@flags.until("Wait until so many peers have finished.")
@click.option("--forget", multiple=True, metavar="NAME", help="A machine that will not be back.")
@flags.timeout(None, "For all of it. Default: 15s; with --until, until nothing has changed for 5m.")
@flags.shared
def peers(
    swarm_id: str | None, as_json: bool, until: int | None, timeout: float | None, **given: Any
) -> None:
    """Show who has finished, and fetch nothing.

    ID is as for `fetch`.
    """
    from sncpeer import api

    arguments = {name: given.pop(name) for name in ("healthy", "forget")}
    options, text = prepare(given), flags.read_id_argument(swarm_id)
    seen: list[Fleet] = []
    done = []

    def update(fleet: "Fleet") -> None:
        seen[:] = [fleet]
        if until:
            display.show_fleet(fleet)

    async def watch() -> None:
        done.append(
            await api.peers(
                text, until=until, timeout=timeout, options=options, on_update=update, **arguments
            )
        )

    try:
        with Display() as display:
            run(watch(), is_done=lambda: done)
    finally:
        # Also after a time-out, when it is the stragglers that a script wants.
        shutdown.stdout_is_required = True
        for fleet in seen:
            _print(fleet, as_json)


def _print(fleet: "Fleet", as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(asdict(fleet)))
        return
    width = fleet_table.screen()[0] if sys.stdout.isatty() else None
    lines = fleet_table.table(fleet, width) + fleet_table.versions(fleet)
    click.echo("\n".join([*lines, fleet_table.headline(fleet)]))
