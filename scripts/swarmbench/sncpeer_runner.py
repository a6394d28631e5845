"""sncpeer's peers: the real command line, held back until everything is imported.

A fetcher learns nothing but the id, which is also its signal to start. It has finished when it
prints its JSON line, by which time its copy is verified, synced and renamed.
"""

import importlib
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from swarmbench import content
from swarmbench.cases import Case
from swarmbench.network import Host
from swarmbench.process import SCRIPTS, Child, module


@dataclass(frozen=True)
class SncpeerRunner:
    arguments: Sequence[str] = ()  # for every peer
    seed_arguments: Sequence[str] = ()  # for the origin alone

    def launch(
        self, case: Case, hosts: list[Host], source: Path, folders: list[Path]
    ) -> tuple[list[Child], str]:
        children = []
        for host, folder in zip(hosts, folders, strict=True):
            copy = folder / content.NAME
            if host.number == 0:
                code = ["--code", case.code] if case.code else []
                argv = ["seed", str(source), *code, *self.seed_arguments]
            else:
                argv = ["fetch", "ID", "-o", str(copy), "--json", "--linger", "forever"]
            if host.number in case.holders[1:]:
                shutil.copyfile(source, copy)
            if host.number in case.rogues:
                argv = ["polluter", str(case.pollution), *argv]
            argv += ["--no-mdns", "--listen", f"{host.address}:0", *self.arguments]
            argv += ["--schedule", case.schedule] if case.schedule else []
            home = {"SNCPEER_HOME": str(folder / "home")}
            children.append(host.start(f"peer{host.number}", module("sncpeer_runner", *argv), home))
        for child in children:
            child.expect()
        origin, *other_holders = children[: len(case.holders)]
        origin.tell("")
        swarm_id = origin.expect(600).text
        for holder in other_holders:
            holder.tell(swarm_id)
        for holder in other_holders:
            holder.expect(600)
        return children, swarm_id


def _peer(argv: list[str]) -> object:
    importlib.import_module("sncpeer.api")
    # Last on the path: the checkout provides the tests, and must not hide the installed package.
    sys.path.append(str(SCRIPTS.parent))
    program = importlib.import_module("sncpeer.cli")
    if argv[0] == "polluter":
        program = importlib.import_module("tests.rogues")
    print("ready", flush=True)
    swarm_id = input()
    return program.main([swarm_id if word == "ID" else word for word in argv])


if __name__ == "__main__":
    raise SystemExit(_peer(sys.argv[1:]))
