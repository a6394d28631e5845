#!/usr/bin/env python3
"""One sender and one receiver on loopback, beside libtorrent. Needs Linux.

    bench_pair.py memory    peak memory of both peers, and the time, at 1 GiB and at 10 GiB
    bench_pair.py startup   how long `sncpeer --help` takes

The clock runs from the receiver's first dial, with its imports done, to a verified and synced copy,
which is then compared with its source. For speed alone, see the case `one` of bench_swarm.py.
"""

import argparse
import signal
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from swarmbench import content, libtorrent_runner, machine, program
from swarmbench.cases import MIB
from swarmbench.libtorrent_runner import Settings
from swarmbench.process import PYTHON, BenchError, Child, environment, module, run_script
from swarmbench.program import Program

LOOPBACK = "127.0.0.1"
TIME_LIMIT = 900


class Transfer(NamedTuple):
    seconds: float
    sender_memory: int
    receiver_memory: int


def start(
    stack: ExitStack, name: str, command: list[str], work: Path, env: dict[str, str] | None = None
) -> Child:
    child = Child(command, work / f"{name}.log", env)
    stack.callback(child.stop)
    return child


def timed(sender: Child, receiver: Child, go: str) -> Transfer:
    receiver.expect()
    began = time.monotonic()
    receiver.tell(go)
    seconds = receiver.expect(TIME_LIMIT).at - began
    memory = sender.peak_memory(), receiver.peak_memory()
    if not all(memory):
        raise BenchError("a peer ended before its memory was read")
    return Transfer(seconds, *memory)


def with_sncpeer(ours: Program, source: Path, work: Path, stack: ExitStack) -> Transfer:
    local = ["--listen", f"{LOOPBACK}:0", "--no-mdns"]
    env = ours.env | {"SNCPEER_HOME": str(work / "home")}
    sender = start(stack, "seed", [*program.COMMAND, "seed", str(source), *local], work, env)
    # It lingers only so that its memory can be read; the clock stops at its JSON line.
    fetch = ["fetch", "LINE", "-o", str(work / content.NAME), "--json", "--linger", "forever"]
    receiver = start(stack, "fetch", module("sncpeer_peer", *fetch, *local), work, env)
    return timed(sender, receiver, sender.expect(TIME_LIMIT).text)


def with_libtorrent(settings: Settings, source: Path, work: Path, stack: ExitStack) -> Transfer:
    torrent = libtorrent_runner.make_torrent(source, settings)
    seed = libtorrent_runner.command("seed", torrent, source.parent, LOOPBACK, settings)
    fetch = libtorrent_runner.command("fetch", torrent, work, LOOPBACK, {**settings, "sync": True})
    sender, receiver = start(stack, "seed", seed, work), start(stack, "fetch", fetch, work)
    return timed(sender, receiver, f"{LOOPBACK}:{sender.expect(TIME_LIMIT).text}")


def memory(work: Path, programs: list[Program], options: argparse.Namespace) -> None:
    systems = {ours.label: partial(with_sncpeer, ours) for ours in programs}
    if "libtorrent" in options.systems:
        settings = {**libtorrent_runner.UNSHAPED, **dict(options.libtorrent_set)}
        systems[libtorrent_runner.version()] = partial(with_libtorrent, settings)
    print("| system | MiB | seconds, synced | s/GiB | disk alone, s | sender, MB | receiver, MB |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for mib in (options.mib, 10 * options.mib):
        source = content.provide(work, mib * MIB)
        disk = content.write_and_sync_seconds(work, mib)
        for name, transfer in systems.items():
            with tempfile.TemporaryDirectory(dir=work) as folder:
                with ExitStack() as stack:
                    run = transfer(source, Path(folder), stack)
                if not all(content.same(source, [Path(folder, content.NAME)])):
                    raise BenchError(f"the copy made by {name} differs from the source")
            per_gib = run.seconds / mib * 1024
            print(
                f"| {name} | {mib} | {run.seconds:.2f} | {per_gib:.2f} | {disk:.2f}"
                f" | {run.sender_memory / 1e6:.0f} | {run.receiver_memory / 1e6:.0f} |",
                flush=True,
            )
    print("\nMemory is the peak resident set, which counts the pages of mapped files.")


def startup(work: Path, programs: list[Program], options: argparse.Namespace) -> None:
    commands = {f"{p.label} --help": ([*program.COMMAND, "--help"], p.env) for p in programs}
    commands["python -c pass"] = [*PYTHON, "-c", ""], {}
    for name, (command, env) in commands.items():
        times = []
        for _ in range(1 + options.repeats):
            began = time.monotonic()
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True, env=environment(env))
            times.append(time.monotonic() - began)
        _, *warm = times
        print(
            f"{name}: {statistics.median(warm):.2f} s ({min(warm):.2f} to {max(warm):.2f}), "
            "after one run to warm the caches"
        )


def main() -> None:
    modes = {"memory": memory, "startup": startup}
    systems = ["sncpeer", "libtorrent"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("mode", choices=list(modes))
    add("--mib", type=int, default=1024, help="the size; `memory` also runs ten times as much")
    add("--repeats", type=int, default=5, help="for `startup`")
    add("--systems", nargs="+", choices=systems, default=systems)
    program.add_arguments(parser)
    setting = libtorrent_runner.parse_setting
    add("--libtorrent-set", type=setting, action="append", default=[], metavar="NAME=JSON")
    add("--work", type=Path, metavar="DIR", help="where both systems keep data; default: $TMPDIR")
    options = parser.parse_args()
    if min(options.mib, options.repeats) < 1:
        parser.error("--mib and --repeats must be at least 1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    programs = program.chosen(options) if "sncpeer" in options.systems else []
    with tempfile.TemporaryDirectory(prefix="pairbench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        modes[options.mode](work, programs, options)
        print("; ".join([machine.describe(work), *(ours.version for ours in programs)]))


if __name__ == "__main__":
    run_script(main)
