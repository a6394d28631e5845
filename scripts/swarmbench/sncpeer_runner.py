"""sncpeer's peers: the real command line, held back until everything is imported.

A fetcher learns nothing but the id, which is also its signal to start. It has finished when it
prints its JSON line, by which time its copy is verified, synced and renamed.
"""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from swarmbench import content
from swarmbench.cases import Case
from swarmbench.network import Host
from swarmbench.process import Child, module
from swarmbench.program import Program

PORT = 7420


@dataclass(frozen=True)
class SncpeerRunner:
    program: Program
    arguments: Sequence[str] = ()  # for every peer
    seed_arguments: Sequence[str] = ()  # for the peers that run `seed`
    system = "sncpeer"

    @property
    def label(self) -> str:
        return " ".join([self.program.label, *self.arguments, *self.seed_arguments])

    @property
    def version(self) -> str:
        return self.program.version

    def launch(
        self, case: Case, hosts: list[Host], source: Path, folders: list[Path]
    ) -> tuple[list[Child], str]:
        children = []
        for host, folder in zip(hosts, folders, strict=True):
            copy = folder / content.NAME
            env = self.program.env | {"SNCPEER_HOME": str(folder / "home")}
            if host.number < case.seeders:
                argv = ["seed", str(source), *self.seed_arguments]
                argv += ["--code", case.code] if case.code else []
                argv += ["--peer", "LINE"] if host.number else []
                env["SNCPEER_SECRET"] = "one key makes one swarm of all the seeders"
            else:
                argv = ["fetch", "LINE", "-o", str(copy), "--json", "--linger", "forever"]
            if host.number in case.holders[case.seeders :]:
                with shutil.copyfile(source, copy).open("rb") as file:
                    os.fsync(file.fileno())
            if host.number in case.rogues:
                argv = ["polluter", str(case.pollution), *argv]
            command = module("sncpeer_peer", *argv, *self._flags(case, host))
            children.append(host.start(f"peer{host.number}", command, env))
        for child in children:
            child.expect()
        origin, *other_holders = children[: len(case.holders)]
        swarm_id = origin.expect(600).text
        # Seeders too start once the origin listens, so that it has met them before any fetcher.
        for number, holder in enumerate(other_holders, 1):
            holder.tell(f"{hosts[0].address}:{PORT}" if number < case.seeders else swarm_id)
        for holder in other_holders:
            holder.expect(600)
        return children, swarm_id

    def _flags(self, case: Case, host: Host) -> list[str]:
        flags = ["--no-mdns", "--listen", f"{host.address}:{PORT}"]
        flags += ["--schedule", case.schedule] if case.schedule else []
        flags += [] if case.feedback else ["--no-feedback"]
        # A release without these two takes the route's congestion control, and ignores zones.
        if "--congestion" in self.program.flags:
            flags += ["--congestion", case.congestion]
        if "--zone" in self.program.flags and case.far:
            flags += ["--zone", "far" if host.number in case.far else "near"]
        return [*flags, *self.arguments]

    def end(self, peer: Child) -> None:
        peer.kill()
