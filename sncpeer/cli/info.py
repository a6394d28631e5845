"""`sncpeer info`, which lists a swarm's content and fetches none of it."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags
from sncpeer.cli.event_loop import prepare, run
from sncpeer.text import format_bytes, format_version, printable

if TYPE_CHECKING:
    from sncpeer.node.rollout.inspection import Info


@click.command()
@click.argument("swarm_id", metavar="ID", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@flags.timeout(15, "For an answer to come. Default: 15s.")
@flags.shared
def info(swarm_id: str | None, as_json: bool, timeout: float, **given: Any) -> None:
    """List a swarm's names and sizes, and fetch no data.

    ID is as for `fetch`.
    """
    from sncpeer import api

    options, text, found = prepare(given), flags.read_id_argument(swarm_id), []

    async def ask() -> None:
        found.append(await api.info(text, timeout=timeout, options=options))

    run(ask(), is_done=lambda: found)
    click.echo(json.dumps(asdict(found[0])) if as_json else _listing(found[0]))


def _listing(found: "Info") -> str:
    lines = []
    for entry in found.entries:
        size = format_bytes(entry.bytes) if entry.kind == "file" else ""
        arrow = {"folder": "/", "link": " -> ", "hard link": " = "}.get(entry.kind, "")
        lines.append(f"{size:>10}  {printable(entry.path + arrow + entry.target)}")
    files = sum(entry.kind == "file" for entry in found.entries)
    version = format_version(found.version, found.label, found.published, found.channel)
    total = f"{printable(found.name)}: {files:,} file{'s' * (files != 1)}"
    total += f", {version}" * bool(found.version)
    return "\n".join([*lines, f"{format_bytes(found.bytes):>10}  in all, {total}"])
