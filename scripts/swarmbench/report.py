"""The results file, and the table and plot made from it.

Runs of one system on one shape with the same options make one row, which shows their median. No
run is left out: a row with a failed run says so.
"""

import json
import statistics
from pathlib import Path

from swarmbench.cases import CASES, Case
from swarmbench.network import MTU, QUEUE_SECONDS
from swarmbench.process import BenchError
from swarmbench.race import Record

VERSION = 2
COLOURS = {"sncpeer": "#1f6fb4", "libtorrent": "#e08a1e"}
COLUMNS = [
    "case",
    "system",
    "runs",
    "last peer, s",
    "over bound",
    "overhead: interface",
    "less headers",
    "own count",
    "origin's upload",
    "CPU s/GiB",
    "a relay's",
    "its loop's",
    "peak MB",
    "notes",
]


def empty() -> Record:
    return {"version": VERSION, "bare_tcp": {}, "runs": []}


def load(path: Path) -> Record:
    if not path.exists():
        return empty()
    try:
        results: Record = json.loads(path.read_text())
        if results["version"] == VERSION:
            return results
    except (ValueError, TypeError, KeyError):
        pass
    raise BenchError(f"{path} is not a results file of this version; name another with --results")


def save(path: Path, results: Record) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(json.dumps(results, indent=1) + "\n")
    partial.replace(path)


def label(case: Case) -> str:
    rate = f"{case.mbit:g} Mbit/s" if case.mbit else "no limit"
    tcp = "" if case.congestion == Case.congestion else f", {case.congestion}"
    size = f"{case.mib:g} MiB" if case.mib >= 1 else f"{case.size / 1000:.0f} kB"
    return f"{case.name} ({case.peers} x {size}, {rate}{tcp})"


def _groups(runs: list[Record]) -> dict[tuple[str, str], list[Record]]:
    order = {name: place for place, name in enumerate(CASES)}
    groups: dict[tuple[str, str], list[Record]] = {}
    for run in sorted(runs, key=lambda run: (order.get(run["case"], len(order)), run["label"])):
        groups.setdefault((run["label"], run["runner"]), []).append(run)
    return groups


def row(runs: list[Record]) -> list[str]:
    """The cells after the case and the system."""
    good = [run for run in runs if not run["failure"]]
    notes = sorted({f"failed: {run['failure']}" for run in runs if run["failure"]})
    count = str(len(runs)) if good == runs else f"{len(good)} of {len(runs)}"
    if not good:
        return [count, *[""] * (len(COLUMNS) - 4), "; ".join(notes)]

    def median(key: str, form: str) -> str:
        values = [run[key] for run in good if run[key] is not None]
        return format(statistics.median(values), form) if values else ""

    last, bound = [run["seconds"][-1] for run in good], good[0]["bound"]
    spread = f" ({min(last):.2f} to {max(last):.2f})" if len(last) > 1 else ""
    if any(run["cpu_bound"] for run in good):
        notes.append(f"CPU-bound (machine {median('machine_busy', '.0%')} busy)")
    leaves_at = good[0]["shape"]["origin_copies"]
    if stayed := sum(run["origin_copies"] < leaves_at for run in good):
        notes.append(f"in {stayed} of {len(good)}, all finished before the origin was to leave")
    if good[0]["shape"]["rolling"]:
        mean = statistics.median(statistics.mean(run["seconds"]) for run in good)
        notes.append(f"mean {mean:.2f} s, {mean / bound:.2f} over bound")
    if good[0]["copies_across"]:
        there, back = (statistics.median(r["copies_across"][way] for r in good) for way in (0, 1))
        notes.append(f"{there:.2f} copies enter the second zone, {back:.2f} leave it")
    if good[0]["shape"]["round_trip_ms"]:
        idle, loaded = (
            statistics.median(run["round_trip_ms"][when] or 0 for run in good)
            for when in ("idle", "loaded")
        )
        notes.append(f"round trip {idle:.0f} ms idle, {loaded:.0f} ms loaded")
    return [
        count,
        f"{statistics.median(last):.2f}{spread}",
        f"{statistics.median(last) / bound:.2f}" if bound else "",
        median("interface_overhead", ".1%"),
        median("payload_overhead", ".1%"),
        median("own_overhead", ".1%"),
        median("origin_copies", ".2f"),
        median("cpu_per_gib", ".2f"),
        median("relay_cpu_per_gib", ".2f"),
        _loop(good) if good[0]["system"] == "sncpeer" else "",
        f"{max(run['peak_memory'] for run in good) / 1e6:.0f}",
        "; ".join(notes),
    ]


def _loop(runs: list[Record]) -> str:
    seconds = statistics.median(run["relay_loop_per_gib"] for run in runs)
    total = statistics.median(run["relay_cpu_per_gib"] for run in runs)
    return f"{seconds:.2f} ({seconds / total:.0%})" if total else ""


def table(results: Record) -> str:
    runs = results["runs"]
    rows = [[*key, *row(group)] for key, group in _groups(runs).items()]
    lines = [f"| {' | '.join(cells)} |" for cells in [COLUMNS, ["---"] * len(COLUMNS), *rows]]
    lines += [
        "",
        f"Links: tbf with a queue of {QUEUE_SECONDS * 1000:.0f} ms, MTU {MTU}.",
        f"TCP is {Case.congestion} unless stated. The bound takes tbf's raw rate.",
    ]
    lines += [
        f"At {link}, a bare TCP copy takes {bare['one_way']:.3f} times its bound, and "
        f"{bare['both_ways']:.3f} when the uplink also carries the ACKs of a copy coming back."
        for link, bare in results["bare_tcp"].items()
    ]
    lines += [
        "The origin's upload is in copies, less headers. CPU is that of all peers for each GiB "
        "delivered; a relay's is a timed fetcher's mean, and its loop is the main thread.",
        "Peak memory is the largest of any peer in any run, and counts the pages of mapped files.",
    ]
    lines += [
        f"{text}." for key in ("machine", "program") for text in sorted({r[key] for r in runs})
    ]
    return "\n".join(lines)


def plot(results: Record, path: Path) -> None:
    """Bars of the last peer's time over the bound, for every case that has a bound."""
    from matplotlib.figure import Figure

    groups = _groups([run for run in results["runs"] if run["bound"]])
    if not groups:
        raise BenchError("there is no shaped run to plot yet; run a case first")
    figure = Figure(figsize=(9, 1.4 + 0.27 * len(groups)), layout="constrained")
    axes = figure.subplots()
    places: dict[str, list[float]] = {}
    bars = {}
    place = 0.0
    for (case, system), runs in groups.items():
        place += 1 if case in places else 1.6
        places.setdefault(case, []).append(place)
        ratios = [run["seconds"][-1] / run["bound"] for run in runs if not run["failure"]]
        ratio = statistics.median(ratios) if ratios else 0
        bars[system] = axes.barh(place, ratio, height=0.9, color=COLOURS[runs[0]["system"]])
        words = [f"{ratio:.2f}"] if ratios else []
        if len(ratios) < len(runs):
            words.append(f"{len(runs) - len(ratios)} of {len(runs)} did not finish")
        if any(run.get("cpu_bound") for run in runs):
            words.append("CPU-bound")
        axes.text(ratio + 0.02, place, ", ".join(words), va="center", fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks([statistics.mean(ys) for ys in places.values()], list(places), fontsize=9)
    axes.set_ylim(place + 1, 0.6)
    axes.set_xlim(0, axes.get_xlim()[1] * 1.15)
    axes.set_xlabel("last peer's time over the fluid bound (shorter is better)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        [bar[0] for bar in bars.values()],
        list(bars),
        loc="outside upper right",
        ncols=3,
        frameon=False,
    )
    figure.savefig(path, dpi=130)
