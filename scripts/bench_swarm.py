#!/usr/bin/env python3
"""Race sncpeer against libtorrent in swarms on shaped links. Needs Linux and root.

    bench_swarm.py --list
    bench_swarm.py flash killed --repeats 3 --results swarm.json
    bench_swarm.py gigabit --kernels best avx2 --bare --sources /var/tmp/sources
    bench_swarm.py flash --systems sncpeer --peers 8 --mib 32 --logs logs
    bench_swarm.py --results swarm.json --plot swarm.png

Each run is added to the results file as it ends, so a long series can be made in pieces. The
table of the whole file goes to stdout. The exit code is 1 if a run of sncpeer failed.
"""

import argparse
import os
import shlex
import shutil
import signal
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path

from swarmbench import content, machine, program, race, report
from swarmbench.cases import CASES, Case
from swarmbench.libtorrent_runner import LibtorrentRunner, parse_setting
from swarmbench.process import BenchError, run_script
from swarmbench.sncpeer_runner import SncpeerRunner

SYSTEMS = ["sncpeer", "libtorrent"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="names from --list, or `all`")
    add("--list", action="store_true", help="show the cases and their bounds")
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    add("--peers", type=int, help="override the number of fetchers")
    add("--mib", type=float, help="override the size")
    add("--mbit", type=float, help="override the base uplink; 0 for unshaped")
    add("--congestion", metavar="NAME", help=f"TCP for both systems; default: {Case.congestion}")
    program.add_arguments(parser)
    add("--repeats", type=int, default=1)
    add("--bare", action="store_true", help="also time bare TCP at each case's rate")
    add("--time-limit", type=float, metavar="SECONDS", help="per run; default: 4 x bound + 60")
    add("--sncpeer-args", default="", metavar="ARGS", help="for every peer: --sncpeer-args='...'")
    add("--seed-args", default="", metavar="ARGS", help="for the peers that run `sncpeer seed`")
    add("--libtorrent-set", type=parse_setting, action="append", default=[], metavar="NAME=JSON")
    add("--results", type=Path, metavar="FILE", help="the JSON file to add to and report from")
    add("--plot", type=Path, metavar="FILE", help="draw the results")
    add("--logs", type=Path, metavar="DIR", help="keep every peer's stderr")
    add("--work", type=Path, metavar="DIR", help="where both systems keep data; default: $TMPDIR")
    add("--sources", type=Path, metavar="DIR", help="keep the sources and torrents for next time")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*CASES, "all"}:
        parser.error(f"there is no case {min(unknown)!r}; see --list")
    if not (options.cases or options.list or options.results):
        parser.error("name a case, or `all`; see --list")
    return options


def chosen_cases(options: argparse.Namespace) -> list[Case]:
    names = list(CASES) if "all" in options.cases else options.cases
    overrides = {key: getattr(options, key) for key in ("peers", "mib", "mbit", "congestion")}
    overrides = {key: value for key, value in overrides.items() if value is not None}
    cases = [replace(CASES[name], **overrides) for name in names]
    for case in cases:
        if not case.timed or case.size < 1 or case.mbit < 0:
            raise BenchError(f"{report.label(case)} has nothing to time; raise the override")
        if case.killed_share and not (case.victims and case.mbit):
            raise BenchError(f"{case.name} needs shaped links and at least 3 peers")
        if (case.rolling or case.slow) and not case.mbit:
            raise BenchError(f"{case.name} needs shaped links")
    return cases


def check_machine(cases: list[Case]) -> None:
    if os.geteuid():
        raise BenchError("making network namespaces needs root; run this with sudo")
    tools = {"ip": "iproute2", "tc": "iproute2", "sysctl": "procps", "setpriv": "util-linux"}
    if any(case.loss or case.closed for case in cases):
        tools["nft"] = "nftables"
    if any(case.round_trip_ms for case in cases):
        tools |= {"vde_switch": "vde-switch", "wirefilter": "vde-wirefilter"}
    if missing := {package for tool, package in tools.items() if not shutil.which(tool)}:
        raise BenchError(f"tools are missing; run: apt-get install {' '.join(sorted(missing))}")


def chosen_runners(options: argparse.Namespace) -> list[race.Runner]:
    runners: list[race.Runner] = []
    if "sncpeer" in options.systems:
        arguments = shlex.split(options.sncpeer_args), shlex.split(options.seed_args)
        runners += [SncpeerRunner(each, *arguments) for each in program.chosen(options)]
    if "libtorrent" in options.systems:
        runners.append(LibtorrentRunner(dict(options.libtorrent_set)))
    return runners


def run_once(
    case: Case, runner: race.Runner, source: Path, options: argparse.Namespace
) -> race.Record:
    limit = options.time_limit or 4 * (case.bound or 60) + 60
    with tempfile.TemporaryDirectory(prefix="swarmbench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        logs = work / "logs"
        logs.mkdir()
        try:
            record = race.run(case, runner, source, work, logs, limit)
        finally:
            if options.logs:
                kept = options.logs / f"{case.name}-{runner.system}-{time.strftime('%H%M%S')}"
                kept.mkdir(parents=True, exist_ok=True)
                for log in logs.glob("*.log"):
                    if log.stat().st_size:
                        shutil.copy(log, kept)
    return {
        "case": case.name,
        "label": report.label(case),
        "shape": asdict(case),
        "bound": case.bound,
        "system": runner.system,
        "runner": runner.label,
        "program": runner.version,
        "machine": machine.describe(work.parent),
        **record,
    }


def measure(cases: list[Case], results: race.Record, options: argparse.Namespace) -> bool:
    """Add the runs to `results`. Return whether all of sncpeer's were good."""
    check_machine(cases)
    runners, good = chosen_runners(options), True
    with tempfile.TemporaryDirectory(prefix="swarmbench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        if options.bare:
            for mbit, tcp in sorted({(case.mbit, case.congestion) for case in cases if case.mbit}):
                results["bare_tcp"][f"{mbit:g} Mbit/s on {tcp}"] = race.calibrate(mbit, tcp, work)
        for case in cases:
            source = content.provide((options.sources or work).resolve(), case.size)
            entered = [r for r in runners if r.system == "sncpeer" or not case.sncpeer_only]
            # The systems take turns, so that a drift in the machine's speed falls on all alike.
            for runner in entered * options.repeats:
                record = run_once(case, runner, source, options)
                results["runs"].append(record)
                if options.results:
                    report.save(options.results, results)
                cells = [case.name, runner.label, *report.row([record])[1:]]
                print(" | ".join(cells), file=sys.stderr)
                good &= runner.system != "sncpeer" or not record["failure"]
    return good


def main() -> int:
    options = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if options.list:
        for case in CASES.values():
            print(report.label(case), f"bound {case.bound:.1f} s" if case.bound else "")
        return 0
    results = report.load(options.results) if options.results else report.empty()
    cases = chosen_cases(options)
    good = measure(cases, results, options) if cases else True
    print(report.table(results))
    if options.plot:
        report.plot(results, options.plot)
    return 0 if good else 1


if __name__ == "__main__":
    run_script(main)
