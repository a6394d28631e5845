#!/usr/bin/env python3
"""Take the figures of docs/benchmarks.md and rewrite its tables. Needs Linux and root.

    scripts/bench                       every table, which takes about five hours on two cores
    scripts/bench swarms --repeats 1    one table

Swarm runs are added to --results as they end, and those that are there already are not repeated.
So the same command goes on after an interruption. Delete that file once the code has changed.
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from swarmbench import report
from swarmbench.cases import CASES

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
RELEASE = "6739ba1"  # 0.2
RACES = ["flash", "crowd-24", "crowd-48", "crowd-34", "crowd-unshaped", "rolling", "thin"]
# The cases that release 0.2 was measured in, with the sizes that it used.
RELEASE_CASES = [
    *("flash", "eight", "unequal", "killed", "slow-downlinks", "zones", "rolling", "thin"),
    *("dial-out --mib 128", "slow-origin --mib 24", "two-seeders", "gigabit", "far", "unshaped"),
    *("one", "small-8m", "small-6m", "small-1m", "small-100k", "small-slow-origin"),
    *("eight-no-feedback", "eight-paper", "polluter-3-always", "large"),
]
CROWD_CHANGES = ["model", "environment", "image", "jsonl", "few-moved"]
OURS, BOTH = ["--systems", "sncpeer"], ["--systems", "sncpeer", "uncompressed"]
_HEADERS = 1.04  # what a bare TCP copy takes, over the bound
_QUEUES_SECONDS = 0.025  # one way, for which the simulator's delay stands in
_SIMULATED_CPU = 9.0  # seconds a GiB, that the costs in sim/swarm_cores.py come to in crowd-34

Row = list[str]
Runs = list[dict]


def script(name: str, *arguments: object) -> str:
    command = [sys.executable, ROOT / "scripts" / name, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if not done.stdout:  # a missed target also gives an exit code, and that is a figure too
        sys.exit(f"bench: {name} failed; see above")
    return done.stdout


def printed_table(name: str, *arguments: object) -> Iterator[Row]:
    for line in script(name, *arguments).splitlines():
        if line.startswith("|") and "---" not in line:
            yield [cell.strip() for cell in line.strip()[1:-1].split("|")]


def run_case(case: str, results: Path, options: argparse.Namespace, *flags: object) -> list[Runs]:
    """The runs of each of two contenders, ours first."""

    def groups() -> list[Runs]:
        runs = [run for run in report.load(results)["runs"] if run["case"] == case.split()[0]]
        names = dict.fromkeys(run["runner"] for run in runs)
        return [[run for run in runs if run["runner"] == name] for name in names]

    sources = options.results.with_suffix(".sources")
    while len(found := groups()) < 2 or min(map(len, found)) < options.repeats:
        script("bench_swarm.py", *case.split(), "--results", results, "--sources", sources, *flags)
    return found


def median(runs: Runs, figure: Callable[[dict], float], form: str) -> str:
    if failed := sum(bool(run["failure"]) for run in runs):
        return f"{failed} of {len(runs)} failed"
    return format(statistics.median(map(figure, runs)), form)


def last_peer(runs: Runs) -> str:
    bound, star = runs[0]["bound"], r"\*" * any(run.get("cpu_bound") for run in runs)
    if bound and bound > 5:  # for less, the ratio would show only the handshakes
        return median(runs, lambda run: run["seconds"][-1] / bound, ".2f") + star
    return median(runs, lambda run: run["seconds"][-1], ".2f") + f" s{star}"


def side_by_side(groups: list[Runs]) -> Row:
    def both(figure: Callable[[dict], float], form: str) -> str:
        return " / ".join(median(runs, figure, form) for runs in groups)

    bound = groups[0][0]["bound"]
    return [
        groups[0][0]["label"],
        *map(last_peer, groups),
        both(lambda run: statistics.mean(run["seconds"]) / bound, ".2f") if bound else "",
        both(lambda run: run["payload_overhead"], ".1%"),
        both(lambda run: run["origin_copies"], ".2f"),
        both(lambda run: run["cpu_per_gib"], ".1f"),
        both(lambda run: run["peak_memory"] / 1e6, ".0f"),
    ]


def heading(other: str) -> Row:
    return ["case", "sncpeer", other, "mean peer", "overhead", "origin", "CPU", "memory, MB"]


def swarms(options: argparse.Namespace) -> Iterator[Row]:
    yield heading("libtorrent")
    for case in RACES:
        yield side_by_side(run_case(case, options.results, options))


def release(options: argparse.Namespace) -> Iterator[Row]:
    yield heading("0.2")
    built = options.results.with_suffix(".release")
    if not built.exists():
        with tempfile.TemporaryDirectory(dir=built.parent) as place:
            (folder := Path(place, "release")).mkdir()
            subprocess.run(["tar", "-x"], input=_archive(), cwd=folder, check=True)
            build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
            subprocess.run(build, cwd=folder, check=True)
            folder.rename(built)
    flags = "--systems", "sncpeer", "--packages", ROOT, built
    results = options.results.with_suffix(".release.json")
    for case in RELEASE_CASES:
        yield side_by_side(run_case(case, results, options, *flags))


def _archive() -> bytes:
    return subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)


def simulator(options: argparse.Namespace) -> Iterator[Row]:
    from sncpeer.sim.swarm import Scenario, simulate

    runs = {name: run_case(name, options.results, options)[0] for name in RACES[:4]}
    cores = 2 * _SIMULATED_CPU / statistics.median(run["cpu_per_gib"] for run in runs["crowd-34"])
    yield ["case", f"simulated, on {cores:.1f} cores", "real"]
    for name, real in runs.items():
        case = CASES[name]
        shape = {"peers": case.peers, "size": case.size, "rate": case.mbit * 1e6 / 8 / _HEADERS}
        simulated = simulate(Scenario(**shape, delay=_QUEUES_SECONDS, cores=cores))
        yield [name, f"{simulated.last * _HEADERS:.2f}", last_peer(real)]


def pollution(_: argparse.Namespace) -> Iterator[Row]:
    yield ["peers", "polluters", "clean", "polluted"]
    for peers, polluters in ((16, 3), (200, 20)):
        text = script("soak.py", "pollution", peers, "--polluters", polluters)
        yield [str(peers), str(polluters), *re.findall(r"\d+\.\d+", text)]


def rest(_: argparse.Namespace) -> Iterator[Row]:
    yield from printed_table("bench_idle.py", "swarms", 500)
    yield from list(printed_table("bench_idle.py", "versions", 100))[1:]


def fewer_bytes(options: argparse.Namespace, flags: Sequence[object] = ()) -> Iterator[Row]:
    common = "--repeats", options.repeats, "--sources", options.results.with_suffix(".sources")
    return printed_table("bench_bytes.py", *flags, *common)


def repeated(name: str, flag: str, options: argparse.Namespace) -> Iterator[Row]:
    return printed_table(name, flag, options.repeats)


TABLES = {
    "swarms": swarms,
    "release": release,
    "bytes": fewer_bytes,
    "bytes-crowd": partial(fewer_bytes, flags=[*CROWD_CHANGES, "--peers", 34, "--mbit", 40, *OURS]),
    "bytes-unshaped": partial(fewer_bytes, flags=["model", "jsonl", "random", "--mbit", 0, *BOTH]),
    "pull": partial(repeated, "bench_pull.py", "--repeats"),
    "search": lambda _: printed_table("bench_search.py", 1, 10),
    "encryption": partial(repeated, "bench_tls.py", "--repeats"),
    "rest": rest,
    "simulated": partial(repeated, "soak.py", "table"),
    "simulator": simulator,
    "pollution": pollution,
}


def rewrite(page: str, name: str, rows: list[Row], repeats: int) -> str:
    """Replace what stands between `<!-- NAME -->` and `<!-- end -->`."""
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    if name not in ("rest", "search", "simulator", "pollution"):
        lines += ["", f"Runs of each: {repeats}."]
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    if not pattern.search(page):
        sys.exit(f"bench: {PAGE.name} has no place for the table {name!r}")
    return pattern.sub(lambda match: match[1] + "\n".join(lines) + "\n" + match[2], page)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--repeats", type=int, default=3)
    default = Path(tempfile.gettempdir(), "sncpeer-bench.json")
    parser.add_argument("--results", type=Path, default=default, metavar="FILE")
    options = parser.parse_args()
    if unknown := set(options.tables) - TABLES.keys():
        parser.error(f"there is no table {min(unknown)!r}; choose from {', '.join(TABLES)}")
    for name in options.tables or TABLES:
        rows = list(TABLES[name](options))
        PAGE.write_text(rewrite(PAGE.read_text(), name, rows, options.repeats))


if __name__ == "__main__":
    main()
