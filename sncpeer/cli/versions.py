"""`sncpeer versions`, `promote` and `rollback`, which show and change a channel's history."""

import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.cli.display.fleet_table import columns
from sncpeer.cli.event_loop import prepare, run
from sncpeer.text import format_bytes, format_time, format_version, listed

if TYPE_CHECKING:
    from sncpeer import VersionInfo

T = TypeVar("T")
_timeout = flags.timeout(15, "For an answer to come. Default: 15s.")


@click.command()
@click.argument("channel", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@_timeout
@flags.shared
def versions(channel: str | None, as_json: bool, **given: Any) -> None:
    """List a channel's versions, the latest first.

    CHANNEL is its id as for `fetch`, its name on the publisher, or its path on a follower.
    """
    from sncpeer import api

    found = _call(api.versions, channel, given)
    if as_json:
        click.echo(json.dumps({"versions": [asdict(each) for each in found]}))
    elif found:
        click.echo("\n".join(_table(found)))


@click.command()
@click.argument("channel", required=False)
@click.option("--to", multiple=True, metavar="NAME", help="Only this machine, as a canary.")
@_timeout
@flags.shared
def promote(channel: str | None, to: tuple[str, ...], **given: Any) -> None:
    """Have followers put the held version in place.

    CHANNEL is as for `versions`. This needs the publisher's key.
    """
    from sncpeer import api

    version = _call(api.promote, channel, given, to=to)
    where = listed(version.canaries) or "every machine"
    _say(f"Promoted {_name(version)} to {where}.", "promoted", version)


@click.command()
@click.argument("channel", required=False)
@click.argument("version", metavar="[VERSION|LABEL]", required=False)
@_timeout
@flags.shared
def rollback(channel: str | None, version: str | None, **given: Any) -> None:
    """Go back to the previous version, or to a named one. A held version is dropped.

    CHANNEL is as for `versions`. This needs the publisher's key.
    """
    from sncpeer import api

    live = _call(api.rollback, channel, given, version=version)
    text = f"Rolled back; the live version is {_name(live)}."
    if live.state != "live":
        text = f"Dropped {_name(live)}. The channel has no other version, so canaries keep it."
    _say(text, "rolled back", live)


def _call(
    function: Callable[..., Awaitable[T]], channel: str | None, given: dict[str, Any], **more: Any
) -> T:
    timeout, results = given.pop("timeout"), []
    options, text = prepare(given), flags.read_id_argument(channel)

    async def call() -> None:
        results.append(await function(text, timeout=timeout, options=options, **more))

    run(call(), is_done=lambda: results)
    return results[0]


def _name(version: "VersionInfo") -> str:
    return format_version(version.version, version.label, version.published, version.channel)


def _say(text: str, event: str, version: "VersionInfo") -> None:
    advice = "To wait for the machines, run `sncpeer peers` with --until N --healthy."
    messages.say(f"{text} {advice}", event, **asdict(version))


def _table(found: "tuple[VersionInfo, ...]") -> list[str]:
    rows = [["VERSION", "LABEL", "PUBLISHED", "SIZE", "STATE", "ON", "NOTE"]]
    for each in found:
        size, time = format_bytes(each.bytes) * bool(each.files), format_time(each.published)
        note = f"rollback to {each.restores}" * bool(each.restores)
        on = listed(each.placed_on[:3], len(each.placed_on))
        rows.append([str(each.version), each.label, time, size, each.state, on, note])
    return columns(rows)
