#!/usr/bin/env python3
"""One sender and one receiver on loopback, beside libtorrent. Needs Linux.

    bench_pair.py speed     1 GiB, from launching the receiver to the verified file
    bench_pair.py memory    peak memory of both peers, and the time, at 1 GiB and at 10 GiB
    bench_pair.py startup   how long `sncpeer --help` takes

The sender is ready before the clock starts; the receiver's start-up counts. Every copy is compared
with its source. sncpeer encrypts, and libtorrent does not.
"""

import argparse
import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from swarmbench import content, libtorrent_runner, machine
from swarmbench.libtorrent_runner import Settings
from swarmbench.process import BenchError, Child

LOOPBACK = "127.0.0.1"
SNCPEER = [sys.executable, "-m", "sncpeer"]
TIME_LIMIT = 900


class Transfer(NamedTuple):
    synced: float  # seconds until the copy is verified and on the disk
    unsynced: float | None  # seconds until it is verified, where that is known apart
    overhead: float  # by the receiver's own count
    sender_memory: int
    receiver_memory: int


def start(
    stack: ExitStack, name: str, command: list[str], work: Path, env: dict[str, str] | None = None
) -> Child:
    child = Child(command, work / f"{name}.log", env)
    stack.callback(child.stop)
    return child


def with_sncpeer(source: Path, work: Path, stack: ExitStack) -> Transfer:
    local = ["--listen", f"{LOOPBACK}:0", "--no-mdns"]
    home = {"SNCPEER_HOME": str(work / "home")}
    sender = start(stack, "seed", [*SNCPEER, "seed", str(source), *local], work, home)
    swarm_id = sender.expect(TIME_LIMIT).text
    # It lingers only so that its memory can be read; the clock stops at its JSON line.
    fetch = ["fetch", swarm_id, "-o", str(work / content.NAME), "--json", "--linger", "forever"]
    began = time.monotonic()
    receiver = start(stack, "fetch", [*SNCPEER, *fetch, *local], work, home)
    done = receiver.expect(TIME_LIMIT)
    overhead = json.loads(done.text)["overhead"]
    return Transfer(done.at - began, None, overhead, sender.peak_memory(), receiver.peak_memory())


def with_libtorrent(source: Path, work: Path, stack: ExitStack, settings: Settings) -> Transfer:
    torrent = libtorrent_runner.make_torrent(source, settings)
    seed = libtorrent_runner.command("seed", torrent, source.parent, LOOPBACK, settings)
    fetch = libtorrent_runner.command("fetch", torrent, work, LOOPBACK, {**settings, "sync": True})
    sender = start(stack, "seed", seed, work)
    port = sender.expect(TIME_LIMIT).text
    began = time.monotonic()
    receiver = start(stack, "fetch", fetch, work)
    receiver.tell(f"{LOOPBACK}:{port}")
    _ready, verified, synced = (receiver.expect(TIME_LIMIT) for _ in range(3))
    overhead = json.loads(synced.text)["received_bytes"] / source.stat().st_size - 1
    memory = sender.peak_memory(), receiver.peak_memory()
    return Transfer(synced.at - began, verified.at - began, overhead, *memory)


def transfer(system: str, source: Path, options: argparse.Namespace) -> Transfer:
    with tempfile.TemporaryDirectory(dir=source.parent.parent) as folder:
        with ExitStack() as stack:
            if system == "sncpeer":
                result = with_sncpeer(source, Path(folder), stack)
            else:
                settings = {**libtorrent_runner.UNSHAPED, **dict(options.libtorrent_set)}
                result = with_libtorrent(source, Path(folder), stack, settings)
        if not content.same(source, Path(folder, content.NAME)):
            raise BenchError(f"the copy made by {system} differs from the source")
    return result


def spread(seconds: list[float]) -> str:
    return f"{statistics.median(seconds):.2f} ({min(seconds):.2f} to {max(seconds):.2f})"


def speed(work: Path, options: argparse.Namespace) -> None:
    source = content.make(work / "source", options.mib)
    times: dict[str, list[float]] = {}
    overheads: dict[str, list[float]] = {}
    disk = []
    for _ in range(options.repeats):
        for system in options.systems:
            result = transfer(system, source, options)
            for state, seconds in [("synced", result.synced), ("not synced", result.unsynced)]:
                if seconds is not None:
                    times.setdefault(f"{system}, {state}", []).append(seconds)
                    overheads.setdefault(f"{system}, {state}", []).append(result.overhead)
        disk.append(content.write_and_sync_seconds(work, options.mib))

    print(f"| {options.mib} MiB, median of {options.repeats} | seconds | MB/s | overhead |")
    print("| --- | --- | --- | --- |")
    for name, runs in [*times.items(), ("the disk alone: write, then sync", disk)]:
        rate = source.stat().st_size / statistics.median(runs) / 1e6
        overhead = f"{statistics.median(overheads[name]):.2%}" if name in overheads else ""
        print(f"| {name} | {spread(runs)} | {rate:.0f} | {overhead} |")
    print("\nsncpeer always syncs. libtorrent does not: its synced time adds a flush and an fsync.")
    if ours := times.pop("sncpeer, synced", None):
        for name, theirs in times.items():
            ratio = statistics.median(theirs) / statistics.median(ours)
            print(f"sncpeer has {ratio:.2f} times the speed of {name}.")


def memory(work: Path, options: argparse.Namespace) -> None:
    print("| system | MiB | seconds, synced | s/GiB | disk alone, s | sender, MB | receiver, MB |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for mib in (options.mib, 10 * options.mib):
        source = content.make(work / "source", mib)
        disk = content.write_and_sync_seconds(work, mib)
        for system in options.systems:
            run = transfer(system, source, options)
            per_gib = run.synced / mib * 1024
            print(
                f"| {system} | {mib} | {run.synced:.2f} | {per_gib:.2f} | {disk:.2f}"
                f" | {run.sender_memory / 1e6:.0f} | {run.receiver_memory / 1e6:.0f} |",
                flush=True,
            )
    print("\nMemory is the peak resident set, which counts the pages of mapped files.")


def startup(work: Path, options: argparse.Namespace) -> None:
    commands = {
        "sncpeer --help": [*SNCPEER, "--help"],
        "python -c pass": [sys.executable, "-c", ""],
    }
    for name, command in commands.items():
        times = []
        for _ in range(1 + options.repeats):
            began = time.monotonic()
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True, cwd=work)
            times.append(time.monotonic() - began)
        print(f"{name}: {spread(times[1:])} s, after one run to warm the caches")


def main() -> None:
    modes = {"speed": speed, "memory": memory, "startup": startup}
    systems = ["sncpeer", "libtorrent"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("mode", nargs="?", choices=list(modes), default="speed")
    add("--mib", type=int, default=1024, help="the size; `memory` also runs ten times as much")
    add("--repeats", type=int, default=5, help="for `speed` and `startup`")
    add("--systems", nargs="+", choices=systems, default=systems)
    setting = libtorrent_runner.parse_setting
    add("--libtorrent-set", type=setting, action="append", default=[], metavar="NAME=JSON")
    add("--work", type=Path, metavar="DIR", help="where both systems keep data; default: $TMPDIR")
    options = parser.parse_args()
    if min(options.mib, options.repeats) < 1:
        parser.error("--mib and --repeats must be at least 1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="pairbench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        modes[options.mode](work, options)
        print("; ".join([machine.describe(work), *map(machine.version, options.systems)]))


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"bench_pair: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
