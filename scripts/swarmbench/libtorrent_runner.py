"""libtorrent's peers, with the best settings found.

It starts with advantages: each peer already has the torrent and a running session, is told every
address that can be dialled, encrypts nothing, and counts as finished before its copy is synced.
"""

import importlib.metadata
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from swarmbench.cases import MIB, Case
from swarmbench.network import Host
from swarmbench.process import Child, module

# libtorrent's own settings, and ours: `piece_size`, `super_seeding`, `sync` and `disk_io`.
Settings = Mapping[str, int | bool | str]

COMMON: Settings = {
    "enable_outgoing_utp": False,
    "enable_incoming_utp": False,
    "out_enc_policy": 2,  # disabled
    "unchoke_slots_limit": -1,
    "connection_speed": 500,
    "torrent_connect_boost": 255,
    "min_reconnect_time": 1,
    "tick_interval": 100,
}
SHAPED: Settings = {
    **COMMON,
    "piece_size": 64 << 10,
    # By default, many peers book the same long runs of pieces from the origin, seconds ahead.
    "whole_pieces_threshold": 1,
    "request_queue_time": 1,
    # Many peers share few cores, and these two save a fifth of the CPU time.
    "send_redundant_have": False,
    "aio_threads": 1,
}
SMALL: Settings = {**SHAPED, "piece_size": 16 << 10}
UNSHAPED: Settings = {
    **COMMON,
    "piece_size": 1 << 20,
    "max_out_request_queue": 250,
    "send_buffer_low_watermark": 1 << 20,
    "send_buffer_watermark": 3 << 20,
    "send_buffer_watermark_factor": 150,
    "send_not_sent_low_watermark": 512 << 10,
    "max_peer_recv_buffer_size": 5 << 20,
    # Where the cores are the limit, these two save a quarter of the CPU time.
    "aio_threads": 1,
    "disk_write_mode": 0,
}
GIGABIT: Settings = {**UNSHAPED, "max_out_request_queue": 128}


def best_settings(case: Case) -> Settings:
    if not case.mbit:
        return UNSHAPED
    if case.mbit >= 500:
        return GIGABIT
    return SMALL if case.size <= 8 * MIB else SHAPED


def version() -> str:
    return f"libtorrent {importlib.metadata.version('libtorrent')}"


def parse_setting(text: str) -> tuple[str, int | bool | str]:
    """Read NAME=VALUE, where the value is JSON: 3, true or "text"."""
    name, _, value = text.partition("=")
    return name, json.loads(value)


def make_torrent(source: Path, settings: Settings) -> Path:
    """The torrent lies beside its source, and is made once."""
    import libtorrent as lt

    path = source.with_suffix(f".{settings['piece_size']}.torrent")
    if path.exists():
        return path
    # Version 1 hashes with SHA-1 alone; a hybrid torrent would have every byte hashed twice.
    files = lt.list_files(str(source))
    torrent = lt.create_torrent(files, int(settings["piece_size"]), lt.create_torrent.v1_only)
    lt.set_piece_hashes(torrent, str(source.parent))
    path.write_bytes(lt.bencode(torrent.generate()))
    return path


def command(role: str, torrent: Path, folder: Path, address: str, settings: Settings) -> list[str]:
    session = {name: value for name, value in settings.items() if name != "piece_size"}
    return module("libtorrent_peer", role, torrent, folder, address, json.dumps(session))


@dataclass(frozen=True)
class LibtorrentRunner:
    overrides: Settings = field(default_factory=dict)
    system = "libtorrent"

    @property
    def label(self) -> str:
        return " ".join([self.system, *(f"{k}={v}" for k, v in self.overrides.items())])

    @property
    def version(self) -> str:
        return version()

    def launch(
        self, case: Case, hosts: list[Host], source: Path, folders: list[Path]
    ) -> tuple[list[Child], str]:
        settings = {**best_settings(case), **self.overrides}
        torrent = make_torrent(source, settings)
        children = []
        for host, folder in zip(hosts, folders, strict=True):
            role, place = (
                ("seed", source.parent) if host.number in case.holders else ("fetch", folder)
            )
            argv = command(role, torrent, place, host.address, settings)
            children.append(host.start(f"peer{host.number}", argv))
        ports = [child.expect().text for child in children]
        dialled = [host for host in hosts if host.number not in case.closed]
        return children, " ".join(f"{host.address}:{ports[host.number]}" for host in dialled)

    def end(self, peer: Child) -> None:
        peer.stop()  # gently, for it may still hold verified pieces in memory
