#!/usr/bin/env python3
"""Bring a fleet from one version of a model to the next: sncpeer, libtorrent and rsync.

    bench_update.py --repeats 3
    bench_update.py --mbit 1000 --kernels best avx2

The model is 20 shards and a config. In the next version one shard is replaced, one is renamed and
the config is longer. The clock runs until the last peer has that version, and includes whatever a
system does to find out what it has. The old copies are in the page cache. Needs Linux and root.

libtorrent rechecks each copy and mends it in place. rsync serves one peer after another, without
ssh, and with --fuzzy so that it finds the renamed shard. Neither syncs, and sncpeer does.
"""

import argparse
import os
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from swarmbench import content, libtorrent_runner, machine, network, program
from swarmbench.cases import MIB, Case
from swarmbench.network import Host
from swarmbench.process import BenchError, Child, module
from swarmbench.program import Program

SHARDS, REPLACED, RENAMED = 20, "shard-07.bin", "shard-13.bin"
NEW_NAME, CONFIG, PORT = "shard-13-final.bin", "config.json", 7420
Update = Callable[[], None]  # returns once every peer has the new version
System = Callable[[Case, list[Host], Path, list[Path]], tuple[Update, list[Child]]]


def make_versions(work: Path, size: int) -> tuple[Path, Path]:
    old, new, rng = work / "old" / "model", work / "new" / "model", random.Random(1)
    old.mkdir(parents=True)
    for number in range(SHARDS):
        shard = old / f"shard-{number:02}.bin"
        shard.write_bytes(rng.randbytes(size // SHARDS))
        # rsync knows a renamed file by its size and its time in seconds, and the sizes are equal.
        os.utime(shard, (time.time() - 60 * (SHARDS - number),) * 2)
    (old / CONFIG).write_text('{"layers": 32}\n')
    shutil.copytree(old, new, copy_function=os.link)
    (new / RENAMED).rename(new / NEW_NAME)
    for name, data in ((REPLACED, rng.randbytes(size // SHARDS)), (CONFIG, b'{"layers": 320}\n')):
        (new / name).unlink()
        (new / name).write_bytes(data)
        os.utime(new / name, (time.time() + 60,) * 2)
    return old, new


def restore(old: Path, copy: Path) -> None:
    """Make the copy the old version again, with its times, and read it into the cache."""
    copy.mkdir(parents=True, exist_ok=True)
    (copy / NEW_NAME).unlink(missing_ok=True)
    for file in old.iterdir():
        if not all(content.same(file, [copy / file.name])):
            shutil.copyfile(file, copy / file.name)
        shutil.copystat(file, copy / file.name)


def with_sncpeer(
    ours: Program, case: Case, hosts: list[Host], new: Path, copies: list[Path]
) -> tuple[Update, list[Child]]:
    def start(host: Host, *arguments: object) -> Child:
        flags = "--no-mdns", "--listen", f"{host.address}:{PORT}"
        env = ours.env | {"SNCPEER_HOME": str(new.parent / "home")}
        return host.start(f"peer{host.number}", module("sncpeer_peer", *arguments, *flags), env)

    origin = start(hosts[0], "seed", new)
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
    config, origin = new.parent / "rsyncd.conf", hosts[0]
    config.write_text(f"uid = 0\nreverse lookup = no\n[model]\npath = {new}\n")
    # With a socket for its input, rsync would take itself to be run by inetd.
    serve = f"rsync --daemon --no-detach --config={config} --address={origin.address} </dev/null"
    origin.start("rsync", ["sh", "-c", f"exec {serve}"])
    time.sleep(0.5)

    def update() -> None:
        for host, copy in zip(hosts[1:], copies, strict=True):
            host.run(f"rsync -a --fuzzy --delete-delay rsync://{origin.address}/model/ {copy}/")

    return update, []


def tell_and_wait(peers: list[Child], line: str) -> None:
    for peer in peers:
        peer.tell(line)
    for peer in peers:
        peer.expect(600)


def run(system: System, case: Case, old: Path, new: Path, work: Path) -> tuple[float, float, float]:
    """Returns the seconds, the most MiB that a peer received, and those that the origin sent."""
    copies = [work / f"peer{number}" / "model" for number in range(case.peers)]
    for copy in copies:
        restore(old, copy)
    os.sync()
    with ExitStack() as stack:
        hosts = network.build(case, work, stack).hosts
        update, peers = system(case, hosts, new, copies)
        began = time.monotonic()
        update()
        seconds = time.monotonic() - began
        received = max(host.received().payload for host in hosts[1:])
        sent = hosts[0].sent().payload
        for peer in peers:
            peer.stop()
    for file in new.iterdir():
        if not all(content.same(file, [copy / file.name for copy in copies])):
            raise BenchError(f"a copy of {file.name} differs from the source")
    return seconds, received / MIB, sent / MIB


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peers", type=int, default=8)
    parser.add_argument("--mib", type=int, default=1024)
    parser.add_argument("--mbit", type=float, nargs="+", default=[60], help="every uplink")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--work", type=Path, metavar="DIR", help="for the data; default: $TMPDIR")
    program.add_arguments(parser)
    options = parser.parse_args()
    if os.geteuid() or not shutil.which("rsync"):
        raise BenchError("this needs root, for network namespaces, and rsync")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    systems: dict[str, System] = {
        p.label: partial(with_sncpeer, p) for p in program.chosen(options)
    }
    systems |= {libtorrent_runner.version(): with_libtorrent, "rsync": with_rsync}
    with tempfile.TemporaryDirectory(prefix="updatebench-", dir=options.work) as folder:
        work = Path(folder).resolve()
        old, new = make_versions(work, options.mib * MIB)
        print("| Mbit/s | system | seconds | a peer received, MiB | the origin sent, MiB |")
        print("| --- | --- | --- | --- | --- |")
        for mbit in options.mbit:
            case = Case("update", peers=options.peers, mib=options.mib, mbit=mbit)
            runs: dict[str, list[tuple[float, float, float]]] = {name: [] for name in systems}
            for name in list(systems) * options.repeats:
                runs[name].append(run(systems[name], case, old, new, work))
                print(name, *(f"{each:.1f}" for each in runs[name][-1]), file=sys.stderr)
            for name, figures in runs.items():
                medians = (f"{statistics.median(each):.1f}" for each in zip(*figures, strict=True))
                print(f"| {mbit:g} | {name} | {' | '.join(medians)} |", flush=True)
        print(f"\n{options.mib / SHARDS:.1f} MiB have changed. {machine.describe(work)}.")


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"bench_update: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
