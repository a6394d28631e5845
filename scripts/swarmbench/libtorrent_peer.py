"""One libtorrent peer: `python -m swarmbench.libtorrent_peer ROLE TORRENT FOLDER ADDRESS JSON`.

It can reach only the addresses that it is told: every way of finding others is off. It prints its
port when it is ready. A fetcher then reads a line of HOST:PORT words, dials them, and prints a JSON
line when every piece is verified, or with `sync` once the file is also on the disk. The role
`update` begins by checking what is in its folder, once it has read that line.

This file imports nothing of the benchmark's, because its memory is measured.
"""

import json
import os
import signal
import sys
from typing import Any

import libtorrent as lt

ISOLATED = {
    "enable_dht": False,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_ip_notifier": False,
    "webtorrent_stun_server": "",
}


def wait_for(session: Any, kind: type) -> Any:
    while True:
        session.wait_for_alert(200)
        for alert in session.pop_alerts():
            if isinstance(alert, kind):
                return alert
            if isinstance(alert, lt.torrent_error_alert | lt.listen_failed_alert):
                sys.exit(alert.message())


def main(role: str, torrent: str, folder: str, address: str, settings_json: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    settings = json.loads(settings_json)
    super_seeding = settings.pop("super_seeding", False)
    sync = settings.pop("sync", False)
    alerts = lt.alert_category.status | lt.alert_category.error | lt.alert_category.storage
    own = {"listen_interfaces": f"{address}:0", "alert_mask": alerts}
    setup = lt.session_params()
    if disk_io := settings.pop("disk_io", None):
        setup.disk_io_constructor = f"{disk_io}_disk_io_constructor"
    setup.settings = settings | own | ISOLATED
    session = lt.session(setup)

    params = lt.load_torrent_file(torrent)
    assert params.ti
    params.save_path = folder
    params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
    if role == "seed":
        # OutputTaken as verified, so that none of the holder's hashing falls inside the run.
        params.have_pieces = [True] * params.ti.num_pieces()
        params.flags |= lt.torrent_flags.super_seeding if super_seeding else 0
    if role == "update":
        print(session.listen_port(), flush=True)
        addresses = input()
    handle = session.add_torrent(params)
    wait_for(session, lt.torrent_checked_alert)
    if role != "seed":
        # Resuming dials at once; a running torrent would wait up to a second for its next tick.
        handle.pause()
    if role != "update":
        print(session.listen_port(), flush=True)
        addresses = input() if role == "fetch" else ""

    if role != "seed":
        for host, port in (word.split(":") for word in addresses.split()):
            if (host, int(port)) != (address, session.listen_port()):
                handle.connect_peer((host, int(port)))
        handle.resume()
        wait_for(session, lt.torrent_finished_alert)
        if sync:
            handle.flush_cache()
            wait_for(session, lt.cache_flushed_alert)
            with open(os.path.join(folder, params.ti.name()), "rb") as file:
                os.fsync(file.fileno())
        print("{}", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
