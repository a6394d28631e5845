"""`sncpeer simulate swarm`."""

import json
import math
import statistics
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sncpeer.cli import flags
from sncpeer.cli.display import messages
from sncpeer.errors import UsageError
from sncpeer.limits import MAX_CONTENT_BYTES, MAX_WINDOW, WINDOW
from sncpeer.units import doubt_about, parse_rate, parse_size

if TYPE_CHECKING:
    from sncpeer.sim.swarm import Report


class _Speeds(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "X,Y,..."

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        try:
            speeds = tuple(map(float, value.split(",")))
        except ValueError:
            speeds = (math.nan,)
        if not all(0.001 <= speed <= 1000 for speed in speeds):
            self.fail(f"{value!r} is not a list of factors from 0.001 to 1000", param, ctx)
        return speeds


def _up_to(most: float) -> click.FloatRange:
    return click.FloatRange(0, most)


@click.command(context_settings={"show_default": True})
@click.option("--peers", type=click.IntRange(1, 10_000), default=16, help="Fetchers.")
@click.option("--size", default="128MiB", help="Of the content; a segment is up to 32 MiB.")
@click.option("--rate", default="50Mbit", help="The uplink that counts as 1.")
@click.option("--uplinks", type=_Speeds(), default="1", help="Handed out to the peers in turn.")
@click.option("--holders", type=_Speeds(), default="1", help="The origin's uplink, then others'.")
@click.option("--downlinks", type=_Speeds(), help="Like --uplinks. Default: no limit.")
@click.option("--cpu", metavar="RATE", help="What a peer can send and receive. Default: no limit.")
@click.option(
    "--cores", type=click.FloatRange(0.01), help="That all peers share, as on one machine."
)
@click.option("--zones", type=click.IntRange(1, 100), default=1, help="The origin is in the first.")
@click.option("--dial-out", type=click.IntRange(0), default=0, help="Peers that nobody can dial.")
@click.option(
    "--window", type=click.IntRange(WINDOW, MAX_WINDOW), default=MAX_WINDOW, help="At most."
)
@click.option("--feedback/--no-feedback", default=True, help="As for a real peer.")
@click.option("--delay", type=_up_to(1000), default=20, help="One way, in milliseconds.")
@click.option("--join-over", type=_up_to(3600), default=0, help="Seconds over which peers start.")
@click.option("--deaths", type=click.IntRange(0), default=0, help="Peers that are killed.")
@click.option("--die-at", type=_up_to(100), default=0.5, help="When, as a part of the bound.")
@click.option("--origin-leaves-after", type=_up_to(1000), help="Copies that the origin sends.")
@click.option("--leave-when-done", is_flag=True, help="Peers leave the moment that they finish.")
@click.option("--code", metavar="SPEC", help="Default: the code that `seed` uses.")
@click.option("--schedule", type=click.Choice(["balanced", "paper"]), default="balanced")
@click.option("--decoder", type=click.Choice(["backsub", "inactivation"]), default="inactivation")
@click.option("--seed", type=int, default=0, help="The same seed gives the same run.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table.")
@click.option("--plot", type=flags.PATH, metavar="FILE", help="Draw the completion times.")
def swarm(
    size: str,
    rate: str,
    downlinks: tuple[float, ...] | None,
    cpu: str | None,
    cores: float | None,
    delay: float,
    code: str | None,
    decoder: str,
    as_json: bool,
    plot: str | None,
    **given: Any,
) -> None:
    """Run the real peers' code in virtual time, with coefficients but no payloads."""
    from sncpeer.coding.spec import DEFAULT_CODE
    from sncpeer.sim import swarm_plot
    from sncpeer.sim.swarm import Scenario, simulate

    if not 0 < parse_size(size) <= MAX_CONTENT_BYTES:
        raise UsageError(f"the size {size!r} is out of range; give 1B to 8TiB")
    numbers = delay, cores, *given.values()
    if any(isinstance(value, float) and math.isnan(value) for value in numbers):
        raise UsageError("'nan' is not a number; give one")
    for doubt in filter(None, map(doubt_about, (rate, cpu or ""))):
        messages.warn(doubt)
    if plot:
        swarm_plot.check(Path(plot))
    report = simulate(
        Scenario(
            size=parse_size(size),
            rate=parse_rate(rate),
            downlinks=downlinks or (math.inf,),
            cpu=math.inf if cpu is None else parse_rate(cpu),
            cores=cores or math.inf,
            delay=delay / 1000,
            code=code or DEFAULT_CODE,
            inactivation=decoder == "inactivation",
            **given,
        )
    )
    last = report.last if math.isfinite(report.last) else None
    click.echo(json.dumps(asdict(report) | {"last": last}) if as_json else _table(report))
    if plot:
        swarm_plot.draw(report, Path(plot))


def _table(report: "Report") -> str:
    rows = [("fluid bound", f"{report.bound:.2f} s")]
    if times := report.times:
        marks = {"first": times[0], "median": statistics.median(times), "last": times[-1]}
        for name, time in marks.items():
            rows.append((f"{name} peer", f"{time:.2f} s, {time / report.bound:.3f} x the bound"))
    if report.unfinished:
        rows.append(("never finished", f"{report.unfinished} peers"))
    rows += [
        ("overhead", f"{report.overhead:.1%}"),
        ("mixes", f"{report.coded:.0%} of the packets received"),
        ("origin's upload", f"{report.origin_copies:.2f} copies"),
        ("busiest peer", f"{report.most_sent:.2f} copies, at most {report.most_links} links"),
    ]
    if report.crossed_copies:
        rows.append(("between zones", f"{report.crossed_copies:.2f} copies"))
    return "\n".join(f"{name:<16} {value}" for name, value in rows)
