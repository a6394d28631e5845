"""`sncpeer simulate code` and `sncpeer simulate paper`. Imports wait, so that --help is quick."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from sncpeer.errors import DiskError, UsageError
from sncpeer.text import printable

_trials = click.option(
    "--trials",
    type=click.IntRange(min=2),
    default=400,
    show_default=True,
    metavar="N",
    help="Receivers to simulate for each code.",
)
_seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="The same seed gives the same figures.",
)


@click.command()
@click.argument("spec")
@click.option(
    "--decoder",
    type=click.Choice(["backsub", "inactivation"]),
    default="backsub",
    show_default=True,
    help="The paper's decoder, or the one that transfers use.",
)
@_trials
@_seed
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def code(spec: str, decoder: str, trials: int, seed: int, as_json: bool) -> None:
    """Estimate a code's overhead and complexity in the paper's model.

    \b
    SPEC is one of these, and +bridge:size=2048,count=1 may follow it:
      dense:k=1000
      chunked:k=4096,d=32
      grid:rows=32,columns=64
      diagonal:k=4096,d=32,L=207,theta=31
      random-layer:k=4096,d=32,L=207
    """
    from sncpeer.coding.code import complexity_bound
    from sncpeer.coding.spec import parse_code
    from sncpeer.sim.model import estimate

    chosen = parse_code(spec)
    result = estimate(chosen, decoder == "inactivation", trials, seed)
    bound = complexity_bound(chosen)
    if as_json:
        settings = {"spec": chosen.spec, "decoder": decoder, "trials": trials, "seed": seed}
        click.echo(json.dumps(settings | asdict(result) | {"complexity_bound": bound}))
        return
    click.echo(f"code        {chosen.spec}")
    click.echo(f"decoder     {decoder}, {trials} trials, 95% confidence intervals")
    click.echo(f"overhead    {result.overhead:.2%} +/- {result.overhead_ci95:.2%}")
    click.echo(
        f"complexity  {result.complexity:.1f} +/- {result.complexity_ci95:.1f} operations per "
        f"symbol (Theorem 1 bounds back-substitution by {bound:.1f})"
    )


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder for paper-*.png and paper-*.csv.",
)
@_trials
@_seed
def paper(out: Path, trials: int, seed: int) -> None:
    """Draw the paper's three result figures, and write their data."""
    from sncpeer.sim import paper as data

    try:
        from sncpeer.sim.paper_figures import draw
    except ImportError:
        raise UsageError("drawing needs matplotlib: pip install matplotlib") from None

    try:
        out.mkdir(parents=True, exist_ok=True)
        cases, points = list(data.cases()), []
        for number, (family, spec, decoder) in enumerate(cases, 1):
            click.echo(f"[{number}/{len(cases)}] {spec} {decoder}", err=True)
            points.append(data.measure(family, spec, decoder, trials, seed))
        chances = data.two_by_two()
        data.write_tables(out, chances, points)
        draw(out, chances, points)
    except OSError as error:
        reason = f"cannot write to {printable(out)}: {error.strerror}"
        raise DiskError(f"{reason}; choose another --out") from None

    click.echo(f"Wrote three figures and their data to {printable(out)}", err=True)
    click.echo("Best cut in overhead against chunked codes of equal complexity (paper: up to 70%)")
    for decoder in data.DECODERS:
        reduction, point = data.best_reduction(points, decoder)
        click.echo(f"  {decoder:14}{reduction:4.0%}  {point.spec}")
