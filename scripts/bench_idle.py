#!/usr/bin/env python3
"""What long-lived processes cost when little is happening. Needs Linux.

bench_idle.py swarms 500      two daemons that have finished so many swarms with each other
bench_idle.py versions 100    a follower's memory, as it takes so many versions of 32 MiB
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
import sncpeer
from sncpeer.daemon.client import ask
from tests.processes import LOOPBACK, Processes, free_port, make_file, wait_for

_SECONDS = 20


def daemon(run: Processes, home: Path):
    listen = "--listen", f"127.0.0.1:{free_port()}"
    started = run("daemon", *listen, env={"SNCPEER_HOME": str(home)}, before=["env"])
    started.says("ready")
    return started


def cpu_seconds(process) -> float:
    fields = Path(f"/proc/{process.popen.pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def swarms(run: Processes, count: int) -> None:
    homes = [run.folder / name for name in ("sender", "receiver")]
    daemons = [daemon(run, home) for home in homes]
    for number in range(count):
        os.environ["SNCPEER_HOME"] = str(homes[0])
        added = ask({"do": "seed", "path": str(make_file(run.folder / str(number), 999, number))})
        os.environ["SNCPEER_HOME"] = str(homes[1])
        ask({"do": "fetch", "id": added["id"], "output": str(run.folder / f"{number}.copy")})
    wait_for(lambda: all(each["complete"] for each in ask({"do": "status"})["swarms"]), 300)
    time.sleep(_SECONDS)
    before = list(map(cpu_seconds, daemons))
    time.sleep(_SECONDS)
    for home, process, used in zip(homes, daemons, before, strict=True):
        share, threads = (cpu_seconds(process) - used) / _SECONDS, process.status("Threads")
        memory = process.status("VmRSS") / 1000
        print(f"| the {home.name} of {count} swarms | {memory:.0f} | {share:.1%} | {threads} |")


def versions(run: Processes, count: int) -> None:
    os.environ["SNCPEER_HOME"] = str(run.folder / "sender")
    daemon(run, run.folder / "sender")
    for number in range(1, count + 1):
        source = make_file(run.folder / str(number % 2), 32 << 20, number)
        channel = sncpeer.publish(source, "bench")
        if number == 1:
            flags = "--as=copy", "--follow", "--json", *LOOPBACK
            env = {"SNCPEER_HOME": str(run.folder / "follower")}
            follower = run("fetch", channel, *flags, env=env, before=["env"])
        follower.results(number)
        if number in (1, count):
            time.sleep(3)
            memory, threads = follower.status("VmRSS") / 1000, follower.status("Threads")
            print(f"| the follower, at version {number} | {memory:.0f} | | {threads} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["swarms", "versions"])
    parser.add_argument("count", type=int)
    given = parser.parse_args()
    print("| process | memory, MB | share of a core | threads |")
    with tempfile.TemporaryDirectory() as place:
        run = Processes(Path(place))
        try:
            (swarms if given.kind == "swarms" else versions)(run, given.count)
        finally:
            run.close()


if __name__ == "__main__":
    main()
