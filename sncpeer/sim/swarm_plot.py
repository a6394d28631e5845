"""A picture of one simulated swarm: how many peers have finished, against time."""

from importlib.util import find_spec
from pathlib import Path

from sncpeer.errors import DiskError, UsageError
from sncpeer.sim.swarm import Report
from sncpeer.text import printable


def check(path: Path) -> None:
    """Refuse before the run, not after it."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"cannot draw {printable(path)}; end its name in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise UsageError(f"the folder {printable(path.parent)} does not exist; create it first")
    if find_spec("matplotlib") is None:
        raise UsageError("plots need matplotlib; install sncpeer with its `plot` extra")


def draw(report: Report, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    times = [0.0, *(seconds / report.bound for seconds in report.times)]
    axes.step(times, range(len(times)), where="post", label="peers finished")
    axes.axvline(1, color="grey", linestyle="--", label="fluid bound")
    axes.set_xlabel(f"time over the fluid bound of {report.bound:.1f} s")
    axes.set_ylabel("peers")
    axes.set_title(f"overhead {report.overhead:.1%}, origin sent {report.origin_copies:.2f} copies")
    axes.legend(loc="upper left")
    try:
        figure.savefig(path, dpi=120)
    except OSError as error:
        raise DiskError(
            f"cannot write {printable(path)}: {error.strerror}; choose another"
        ) from error
