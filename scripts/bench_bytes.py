#!/usr/bin/env python3
"""What a first copy and an update cost: sncpeer, libtorrent and rsync. Needs Linux and root.

    bench_bytes.py --repeats 3 --sources /var/tmp/sources
    bench_bytes.py model few-moved --peers 34 --mbit 40 --systems sncpeer
    bench_bytes.py model --mbit 0 --systems sncpeer uncompressed

The clock runs until the last peer has the content, and includes whatever a system does to find out
what it has. Old copies are in the page cache. libtorrent rechecks each and mends it in place.
`rsync -z --fuzzy` serves just one peer, without ssh. Neither syncs, and sncpeer does.
"""

import argparse
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from swarmbench import content, libtorrent_runner, machine, network, program, versions
from swarmbench.cases import MIB, Case
from swarmbench.network import Host
from swarmbench.process import BenchError, Child, module, run_script
from swarmbench.program import Program

PORT = 7420
SYSTEMS = ["sncpeer", "rsync", "libtorrent"]
Update = Callable[[], None]  # returns once every peer has the new version
System = Callable[[Case, list[Host], Path, list[Path]], tuple[Update, list[Child]]]


class Change(NamedTuple):
    label: str
    old: str = ""  # what the peers have
    is_base: bool = False  # the seeder is given that too


# By the name of what is sent.
CHANGES = {
    "model": Change("the model, first copy"),
    "environment": Change("the environment, first copy"),
    "image": Change("the image, first copy"),
    "jsonl": Change("JSONL, first copy"),
    "random": Change("random bytes, first copy"),
    "longer-header": Change("the model's header grows by 8 bytes", "model"),
    "line-deleted": Change("a line is deleted from the JSONL", "jsonl"),
    "layer-added": Change("the image gains a layer of 2 kB", "image"),
    "new-tensors": Change("the q and v tensors are replaced (26.5 MB)", "model"),
    "few-moved": Change("1.5% of the weights move a step, `--base`", "model", True),
    "all-moved": Change("all weights move a step, `--base`", "model", True),
    "shard-replaced": Change("of 20 random shards, one is new and one renamed", "shards"),
}


def with_sncpeer(
    ours: Program,
    flags: list[object],
    base: Path | None,
    case: Case,
    hosts: list[Host],
    new: Path,
    copies: list[Path],
) -> tuple[Update, list[Child]]:
    def start(host: Host, *arguments: object) -> Child:
        common = *flags, "--no-mdns", "--listen", f"{host.address}:{PORT}"
        env = ours.env | {"SNCPEER_HOME": str(copies[0].parent / "home")}
        return host.start(f"peer{host.number}", module("sncpeer_peer", *arguments, *common), env)

    origin = start(hosts[0], "seed", new, *(["--base", base] if base else []))
    peers = [
        start(host, "fetch", "LINE", "--as", copy, "--force", "--json", "--linger", "forever")
        for host, copy in zip(hosts[1:], copies, strict=True)
    ]
    for child in (origin, *peers):
        child.expect()
    return partial(tell_and_wait, peers, origin.expect().text), peers


def with_libtorrent(
    case: Case, hosts: list[Host], new: Path, copies: list[Path]
) -> tuple[Update, list[Child]]:
    settings = libtorrent_runner.best_settings(case)
    torrent, children = libtorrent_runner.make_torrent(new, settings), []
    for host, place in zip(hosts, [new, *copies], strict=True):
        role = "update" if host.number else "seed"
        command = libtorrent_runner.command(role, torrent, place.parent, host.address, settings)
        children.append(host.start(f"peer{host.number}", command))
    ports = [child.expect().text for child in children]
    addresses = " ".join(f"{host.address}:{ports[host.number]}" for host in hosts)
    return partial(tell_and_wait, children[1:], addresses), children[1:]


def with_rsync(
    case: Case, hosts: list[Host], new: Path, copies: list[Path]
) -> tuple[Update, list[Child]]:
    config, origin = copies[0].parent / "rsyncd.conf", hosts[0]
    config.write_text(f"uid = 0\nreverse lookup = no\n[model]\npath = {new}\n")
    # With a socket for its input, rsync would take itself to be run by inetd.
    serve = f"rsync --daemon --no-detach --config={config} --address={origin.address} </dev/null"
    origin.start("rsync", ["sh", "-c", f"exec {serve}"])
    time.sleep(0.5)

    def update() -> None:
        for host, copy in zip(hosts[1:], copies, strict=True):
            host.run(f"rsync -az --fuzzy --delete-delay rsync://{origin.address}/model/ {copy}/")

    return update, []


def tell_and_wait(peers: list[Child], line: str) -> None:
    for peer in peers:
        peer.tell(line)
    for peer in peers:
        peer.expect(600)


def run(system: System, case: Case, old: Path | None, new: Path, work: Path) -> tuple[float, int]:
    """Returns the seconds, and the most bytes that a peer received."""
    copies = [work / f"peer{number}" / new.name for number in range(case.peers)]
    for copy in copies:
        shutil.rmtree(copy.parent, ignore_errors=True)
        copy.parent.mkdir()
        if old:
            shutil.copytree(old, copy)
    os.sync()
    with ExitStack() as stack:
        hosts = network.build(case, work, stack).hosts
        update, peers = system(case, hosts, new, copies)
        began = time.monotonic()
        update()
        seconds = time.monotonic() - began
        received = max(host.received().payload for host in hosts[1:])
        for peer in peers:
            peer.stop()
    for file in versions.files(new):
        if not all(content.same(file, [copy / file.relative_to(new) for copy in copies])):
            raise BenchError(f"a copy of {file.name} differs from the source")
    return seconds, received


def zstd_bytes(folder: Path) -> int:
    """Of all its files, end to end."""
    data = b"".join(file.read_bytes() for file in versions.files(folder))
    return len(subprocess.run(["zstd", "-1"], input=data, capture_output=True, check=True).stdout)


def measure(name: str, options: argparse.Namespace, work: Path) -> list[str]:
    change, sources = CHANGES[name], (options.sources or work).resolve()
    old = versions.provide(sources, change.old) if change.old else None
    new, (ours, *_) = versions.provide(sources, name), program.chosen(options)
    size = sum(file.stat().st_size for file in versions.files(new))
    case = Case(name, peers=options.peers, mib=size / MIB, mbit=options.mbit)
    systems = {
        "sncpeer": (partial(with_sncpeer, ours, [], old if change.is_base else None), case),
        "uncompressed": (partial(with_sncpeer, ours, ["--compress", "never"], None), case),
        "rsync": (with_rsync, replace(case, peers=1)),
        "libtorrent": (with_libtorrent, case),
    }
    runs: dict[str, list[tuple[float, int]]] = {each: [] for each in options.systems}
    for each in options.systems * options.repeats:
        runs[each].append(run(*systems[each], old, new, work))
        print(name, each, *runs[each][-1], file=sys.stderr)
    cells = [change.label, f"{size / 1e6:.0f}", "" if old else f"{zstd_bytes(new) / size:.1%}"]
    for figures in runs.values():
        seconds, received = map(statistics.median, zip(*figures, strict=True))
        cells.append(f"{received / size:.{1 + (received < size / 10)}%} in {seconds:.1f} s")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("changes", nargs="*", metavar="CASE", help=f"{', '.join(CHANGES)}; default: all")
    add("--systems", nargs="+", choices=[*SYSTEMS, "uncompressed"], default=SYSTEMS)
    add("--peers", type=int, default=8)
    add("--mbit", type=float, default=200, help="every uplink; 0 for unshaped")
    add("--repeats", type=int, default=1)
    add("--work", type=Path, metavar="DIR", help="for the copies; default: $TMPDIR")
    add("--sources", type=Path, metavar="DIR", help="keep the content for next time")
    program.add_arguments(parser)
    options = parser.parse_args()
    if unknown := set(options.changes) - CHANGES.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    if os.geteuid() or not all(map(shutil.which, ("rsync", "zstd", "docker"))):
        raise BenchError("this needs root, for network namespaces, and rsync, zstd and docker")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="bytesbench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        print(f"| case | MB | `zstd -1` | {' | '.join(options.systems)} |")
        print("| --- " * (3 + len(options.systems)) + "|")
        for name in options.changes or CHANGES:
            print(f"| {' | '.join(measure(name, options, work))} |", flush=True)
        print(f"\n{machine.describe(work)}.")


if __name__ == "__main__":
    run_script(main)
