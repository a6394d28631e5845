#!/usr/bin/env python3
"""What fetching from a URL costs the source, and how long it takes. Needs Linux and root.

    bench_pull.py --repeats 3
    bench_pull.py together-8 limited

The source is nginx, or SeaweedFS for S3, in a network namespace. Machines have a namespace each,
and find each other by mDNS. The case `hub` downloads a real model.
"""

import argparse
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from swarmbench import content, machine, network, servers, versions
from swarmbench.cases import MIB, Case
from swarmbench.network import Host
from swarmbench.process import BenchError, Child, environment, module, run_script
from swarmbench.program import COMMAND

SIZE, PORT = 256 * MIB, 8080
KERNEL = {name: os.environ[name] for name in ["SNCPEER_KERNEL"] if name in os.environ}
Figures = tuple[float, float, float]  # our seconds, those to compare with, and the source's copies


class Rig:
    """Host 0 is the source."""

    def __init__(self, hosts: list[Host], source: Path, work: Path) -> None:
        self.server, *self.hosts = hosts
        self.source, self.work = source, work
        self.url = f"http://{self.server.address}:{PORT}/{source.name}"

    def peer(self, host: Host, *arguments: object) -> Child:
        env = {"SNCPEER_HOME": str(self.work / f"home{host.number}"), "SNCPEER_SECRET": "shared"}
        env |= KERNEL
        return host.start(f"peer{host.number}", module("sncpeer_peer", *arguments), env)

    def fetchers(self, hosts: list[Host]) -> list[Child]:
        flags = "--json", "--linger", "forever"
        peers = [self.peer(h, "fetch", "LINE", "-o", self.copy(h), *flags) for h in hosts]
        for peer in peers:
            peer.expect()
        return peers

    def copy(self, host: Host) -> Path:
        return self.work / f"copy{host.number}"

    def finish(self, peers: list[Child], hosts: list[Host], began: float) -> float:
        seconds = max(peer.expect(600).at for peer in peers) - began
        if not all(content.same(self.source, list(map(self.copy, hosts)))):
            raise BenchError("a copy differs from the source")
        return seconds

    def copies(self) -> float:
        return self.server.sent().payload / SIZE

    def plain_download(self, host: Host) -> float:
        began = time.monotonic()
        host.run(f"curl -sf --noproxy * -o {self.work}/plain {self.url}")
        return time.monotonic() - began


@contextmanager
def rig(work: Path, peers: int, mbit: float, source_speed: float) -> Iterator[Rig]:
    case = Case("pull", peers=peers, mbit=mbit, holder_speeds=(source_speed,))
    source = content.provide(work, SIZE)
    with tempfile.TemporaryDirectory(dir=work) as folder, ExitStack() as stack:
        hosts = network.build(case, Path(folder), stack).hosts
        hosts[0].start("nginx", servers.nginx(Path(folder), source.parent, hosts[0].address, PORT))
        yield Rig(hosts, source, Path(folder))


def together(peers: int, mbit: float, kills: bool, work: Path) -> Figures:
    """The source is not shaped, so that whatever is asked of it arrives."""
    with rig(work, peers, mbit, 0) as at:
        fetchers, began = at.fetchers(at.hosts), time.monotonic()
        for peer in fetchers:
            peer.tell(at.url)
        if kills:
            time.sleep(SIZE * 8 / mbit / 1e6 / 4)
            fetchers.pop().kill()
        return at.finish(fetchers, at.hosts[: len(fetchers)], began), 0, at.copies()


def limited(mbit: float, work: Path) -> Figures:
    with rig(work, 8, mbit, 0) as at:
        at.server.run("tc qdisc add dev eth0 root handle 1: htb")
        for host in at.hosts:
            at.server.run(f"tc class add dev eth0 classid 1:{host.number} htb rate {mbit / 10}mbit")
            match = f"u32 match ip dst {host.address} flowid 1:{host.number}"
            at.server.run(f"tc filter add dev eth0 protocol ip parent 1: {match}")
        fetchers, began = at.fetchers(at.hosts), time.monotonic()
        for peer in fetchers:
            peer.tell(at.url)
        seconds, copies = at.finish(fetchers, at.hosts, began), at.copies()
        return seconds, at.plain_download(at.hosts[0]), copies


def seeded(mbit: float, work: Path) -> Figures:
    with rig(work, 9, mbit, 1) as at:
        (seeder := at.peer(at.hosts[0], "seed", "LINE")).expect()
        fetchers, began = at.fetchers(at.hosts[1:]), time.monotonic()
        seeder.tell(at.url)
        swarm_id = seeder.expect().text
        for peer in fetchers:
            peer.tell(swarm_id)
        seconds, copies = at.finish(fetchers, at.hosts[1:], began), at.copies()
        return seconds, at.plain_download(at.hosts[0]), copies


def timed(host: Host | None, command: list[object], env: dict[str, str]) -> float:
    """From its start, imports included. It does not pay for what another has left unwritten."""
    os.sync()
    enter, began = host.enter if host else [], time.monotonic()
    subprocess.run(
        [*enter, *map(str, command)], env=environment(env | KERNEL), check=True, capture_output=True
    )
    return time.monotonic() - began


def s3(mbit: float, work: Path) -> Figures:
    source = content.provide(work, 4 * SIZE)
    with tempfile.TemporaryDirectory(dir=work) as name, ExitStack() as stack:
        folder = Path(name)
        server, host = network.build(Case("s3", peers=1, mbit=mbit), folder, stack).hosts
        server.start("weed", servers.seaweed(folder, server.address, list(range(PORT, PORT + 8))))
        env = servers.s3_settings(server.address, PORT) | {"SNCPEER_HOME": name}
        s5cmd = [servers.program("s5cmd"), "--endpoint-url", env["AWS_ENDPOINT_URL"]]
        timed(server, [*s5cmd, "--retry-count", 30, "mb", "s3://bucket"], env)
        timed(server, [*s5cmd, "--retry-count", 30, "cp", source, "s3://bucket/file"], env)
        before = server.sent().payload
        ours = timed(host, [*COMMAND, "fetch", "s3://bucket/file", "-o", folder / "ours"], env)
        copies = (server.sent().payload - before) / (4 * SIZE)
        theirs = timed(host, [*s5cmd, "cp", "s3://bucket/file", folder / "theirs"], env)
        if not all(content.same(source, [folder / "ours", folder / "theirs"])):
            raise BenchError("a copy differs from the source")
        return ours, theirs, copies


def hub(work: Path) -> Figures:
    with tempfile.TemporaryDirectory(dir=work) as name:
        env, hf = {"SNCPEER_HOME": name, "HF_HOME": name}, Path(sys.executable).with_name("hf")
        theirs = timed(
            None, [hf, "download", versions.MODEL, versions.WEIGHTS, "--local-dir", name], env
        )
        fetch = "fetch", f"hf://{versions.MODEL}", "--only", f"/{versions.WEIGHTS}"
        ours = timed(
            None, [*COMMAND, *fetch, "--as", f"{name}/ours", "--listen", "127.0.0.1:0"], env
        )
        if not all(
            content.same(Path(name, versions.WEIGHTS), [Path(name, "ours", versions.WEIGHTS)])
        ):
            raise BenchError("the two copies differ")
        return ours, theirs, 0


# With what each is compared.
CASES: dict[str, tuple[str, str, Callable[[Path], Figures]]] = {
    "together-8": ("8 machines at 200 Mbit/s", "", partial(together, 8, 200, False)),
    "together-34": ("34 machines at 60 Mbit/s", "", partial(together, 34, 60, False)),
    "killed-8": ("8 machines, of which one is killed", "", partial(together, 8, 200, True)),
    "killed-34": ("34 machines, likewise", "", partial(together, 34, 60, True)),
    "limited": (
        "8 machines at 200 Mbit/s, each given a tenth of that",
        "curl",
        partial(limited, 200),
    ),
    "seeded": ("`seed URL` to 8 machines, all at 100 Mbit/s", "curl", partial(seeded, 100)),
    "s3": ("one machine, 1 GiB from S3 at 1 Gbit/s", "s5cmd", partial(s3, 1000)),
    "s3-unshaped": ("the same, unshaped", "s5cmd", partial(s3, 0)),
    "hub": ("one machine, 269 MB from a nearby mirror of the hub", "hf download", hub),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; default: all"
    )
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--work", type=Path, metavar="DIR", help="for the data; default: $TMPDIR")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    if os.geteuid() or not all(map(servers.program, ("nginx", "weed", "s5cmd", "curl"))):
        raise BenchError("this needs root, curl, nginx, SeaweedFS and s5cmd; see scripts/bench")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("| case | the source sent, in copies | seconds | beside | ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="pullbench-", dir=options.work) as folder:
        for name in options.cases or CASES:
            label, other, measure = CASES[name]
            runs = [measure(Path(folder).resolve()) for _ in range(options.repeats)]
            print(
                name,
                *(" ".join(f"{each:.2f}" for each in run) for run in runs),
                sep=", ",
                file=sys.stderr,
            )
            ours, theirs, copies = map(statistics.median, zip(*runs, strict=True))
            beside = f"{other}, {theirs:.1f} | {ours / theirs:.2f}" if other else " | "
            print(
                f"| {label} | {f'{copies:.2f}' * bool(copies)} | {ours:.1f} | {beside} |",
                flush=True,
            )
        print(f"\n{machine.describe(Path(folder))}.")


if __name__ == "__main__":
    run_script(main)
