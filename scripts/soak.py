#!/usr/bin/env python3
"""Many random swarms, looking for a wrong byte, a hang or a leak. Run it from a checkout.

soak.py simulated 500    churn, partitions and rogues, in virtual time; the seeds are 0 to 499
soak.py sweep 100        honest swarms of random shapes: the median and worst time and overhead
soak.py table 3          the swarms that the schedule is held to: the worst of so many seeds
soak.py pollution 200    so many simulated peers, clean and then with a tenth of them polluting
soak.py real 50          processes on loopback, killed at random moments and started again;
                         in every other run they are updating a folder
"""

import argparse
import os
import random
import re
import shutil
import statistics
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
from tests.processes import LOOPBACK, Processes, digest, free_port, make_file, tree, wait_for
from tests.swarm import soak, sweep, table

# Python then reports any socket, file or task that is dropped while still open.
STRICT = {"PYTHONWARNINGS": "always::ResourceWarning"}
LEAKS = ("ResourceWarning", "Task was destroyed", "never retrieved", "never awaited", "Traceback")


def real(seed: int) -> None:
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        run, env = Processes(folder), STRICT | {"SNCPEER_HOME": str(folder / "home")}
        source, count, old = folder / "source", rng.randint(3, 4), None
        if seed % 2:
            old = _lay_out_an_update(source, [folder / f"copy{n}" for n in range(1, count)], rng)
        else:
            make_file(source, rng.randrange(6 << 20, 14 << 20), seed)
        address, new = f"127.0.0.1:{free_port()}", _contents(source)
        flags = "--json", "--linger=forever", "--timeout=30", *["--force"] * bool(old), *LOOPBACK

        def start(number: int):
            if number == 0:
                return run.seed(source, "--listen", address, "--upload-limit=5MB", env=env)[0]
            return run("fetch", swarm_id, "--as", f"copy{number}", *flags, env=env)

        try:
            peers = [start(0)]
            swarm_id = peers[0].line()
            peers += [start(number) for number in range(1, count)]
            wait_for(lambda: any(folder.glob("copy*.sncpart")) or peers[1].out)
            for _ in range(rng.randint(1, 3)):
                time.sleep(rng.uniform(0, 1))
                victim = rng.randrange(len(peers))
                peers[victim].kill()
                for copy in folder.glob("copy?"):
                    # One that is running may be swapped while we read it, but only once.
                    assert any(_contents(copy) in (old, new) for _ in range(2)), "it is not whole"
                assert not old or len(list(folder.glob("copy?"))) == count - 1
                peers[victim] = start(victim)
            for peer in peers[1:]:
                assert _contents(Path(peer.result()["path"])) == new
            # With all complete, every link must close but those of the fleet's tree.
            wait_for(lambda: sum(_connections(p.popen.pid) for p in peers) == 2 * (count - 1), 45)
            for peer in peers:
                peer.stop()
            for process in run.started:
                assert not any(sign in process.err for sign in LEAKS), process.err
            assert not list(folder.glob("*.sncpart"))
        finally:
            run.close()


def _lay_out_an_update(source: Path, copies: list[Path], rng: random.Random) -> object:
    """Give each copy an older version of the source, and return what that holds."""
    source.mkdir()
    names = [source / f"shard{number}" for number in range(6)]
    for name in names:
        make_file(name, rng.randrange(1 << 20, 3 << 20), rng.random())
    for copy in copies:
        shutil.copytree(source, copy)
    old = _contents(source)
    rng.shuffle(names)
    for name in names[:2]:
        make_file(name, rng.randrange(1 << 20, 3 << 20), rng.random())
    names[2].rename(source / "renamed")
    with names[3].open("r+b") as file:
        file.seek(rng.randrange(4 << 20))
        file.write(b"changed")
    return old


def _contents(path: Path) -> object:
    try:
        return tree(path) if path.is_dir() else digest(path)
    except FileNotFoundError:
        return "swapped"


def _connections(pid: int) -> int:
    """The process's TCP sockets, its listener left out."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]]
    sockets = {f"socket:[{row[9]}]" for row in rows if row[3] != "0A"}
    held = (os.path.realpath(link) for link in Path(f"/proc/{pid}/fd").iterdir())
    return sum(os.path.basename(name) in sockets for name in held)


def attempt(job: tuple[str, int]) -> bool:
    kind, seed = job
    try:
        real(seed) if kind == "real" else soak.run(seed)
    except Exception:
        print(f"seed {seed} failed:\n{traceback.format_exc()}", flush=True)
        return False
    return True


def summarise(seeds: range, results: list[tuple[float, float]]) -> None:
    for place, (name, form) in enumerate([("time over the bound", ".2f"), ("overhead", ".1%")]):
        values = [result[place] for result in results]
        worst = seeds[values.index(max(values))]
        print(f"{name}: median {statistics.median(values):{form}}, worst {max(values):{form}}")
        print(f"  the worst is {sweep.shape(worst)}")


def print_table(pool: ProcessPoolExecutor, seeds: range, only: str) -> bool:
    """The worst of the seeds in each cell. Returns whether any is past its row's limit."""
    print("| swarm | at most | 10 Mbit/s | 1 Gbit/s | 25 Gbit/s | waste | mixes |")
    print("|---" * 7 + "|")
    rows, missed = [row for row in table.TABLE if re.search(only, row.name)], False
    running = [pool.map(table.run, table.cells(row, seeds)) for row in rows]
    for row, results in zip(rows, map(list, running), strict=True):
        lasts = [[each.last for n, each in results if n == link] for link in range(3)]
        waste, crossed, coded = (
            max(getattr(report, name) for _, report in results)
            for name in ("overhead", "crossed_copies", "coded")
        )
        name = row.name + (f" ({crossed:.2f} copies cross in all)" if crossed else "")
        times = [f"{max(each):.2f}" if each else "" for each in lasts]
        cells = [name, f"{row.most:.2f}", *times, f"{waste:.1%}", f"{coded:.0%}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        missed |= any(report.last > row.most for _, report in results)
    return missed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["simulated", "sweep", "table", "pollution", "real"])
    parser.add_argument("runs", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--polluters", type=int)
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the table's rows")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.runs)
    with ProcessPoolExecutor(given.jobs) as pool:
        if given.kind == "sweep":
            summarise(seeds, list(pool.map(sweep.run, seeds)))
            return 0
        if given.kind == "table":
            return print_table(pool, seeds, given.only)
        if given.kind == "pollution":
            polluters = given.runs // 10 if given.polluters is None else given.polluters
            clean, spoilt = pool.map(
                partial(sweep.polluted, given.runs, given.first), [0, polluters]
            )
            print(f"over the bound: {clean:.2f} clean, {spoilt:.2f} with {polluters} polluting")
            return 0
        passed = sum(pool.map(attempt, [(given.kind, seed) for seed in seeds]))
    print(f"{passed} passed, {given.runs - passed} failed")
    return passed != given.runs


if __name__ == "__main__":
    sys.exit(main())
