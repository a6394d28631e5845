"""The fleet for people: a table that fits the terminal, and a summary."""

import os
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING

from sncpeer.text import format_bytes, format_time, format_version, listed

if TYPE_CHECKING:
    from sncpeer.node.rollout.fleet_view import Fleet, PeerStatus

_WIDEST_NAME, _WIDEST_ZONE = 24, 12


def headline(fleet: "Fleet") -> str:
    counts = Counter(peer.state for peer in fleet.peers if peer.state != "done")
    total = len(fleet.peers)
    facts = [f"{fleet.finished} of {total} peer{'s' * (total != 1)} finished"]
    facts += [f"{count} {state}" for state, count in counts.items()]
    return ", ".join(facts)


def versions(fleet: "Fleet") -> list[str]:
    live = format_version(fleet.version, fleet.label, fleet.published, fleet.channel)
    canaries = f", and in place on {listed(fleet.canaries)}" * bool(fleet.canaries)
    held = f"{fleet.held_label or f'version {fleet.held}'} is held{canaries}"
    return [live] * bool(fleet.version) + [held] * bool(fleet.held)


def table(fleet: "Fleet", width: int | None = None, height: int | None = None) -> list[str]:
    """The slowest first. Without a width or a height, nothing is cut."""
    from rich.cells import cell_len, set_cell_size

    def cut(text: str, most: int) -> str:
        return text if not width or cell_len(text) <= most else set_cell_size(text, most - 1) + "…"

    def cut_name(name: str) -> str:
        """Machines' names often differ only at the end."""
        half = _WIDEST_NAME // 2
        if not width or cell_len(name) <= _WIDEST_NAME:
            return name
        return cut(name, half) + set_cell_size(name[::-1], half)[::-1]

    if not fleet.peers:
        return []
    fits = height is None or len(fleet.peers) < height
    shown = fleet.peers if fits or height is None else fleet.peers[: max(1, height - 2)]
    rows = [["PEER", "ZONE", "VERSION", "STATE", "DONE", "RATE", "NOTE"]]
    rows += [[cut_name(p.name), cut(p.zone, _WIDEST_ZONE), *_cells(p)] for p in shown]
    lines = [cut(line, width or 0) for line in columns(rows)]
    hidden = len(fleet.peers) - len(shown)
    return lines if fits else [*lines, f"and {hidden:,} more, no slower than these"]


def columns(rows: list[list[str]]) -> list[str]:
    """The first row is the heading. A column with nothing below that is left out."""
    from rich.cells import cell_len, set_cell_size

    kept = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(cell_len, column)) for column in kept]
    return ["  ".join(map(set_cell_size, row, widths)).rstrip() for row in zip(*kept, strict=True)]


def screen() -> tuple[int, int]:
    """The columns and rows that a live table may take."""
    width, height = 0, 0
    for stream in (1, 2):  # either may be redirected
        with suppress(OSError):
            width, height = os.get_terminal_size(stream)
    return width or 80, max(3, (height or 24) - 10)


def summary(fleet: "Fleet") -> list[str]:
    lines = []
    for title, states in (
        ("Finished", ["done"]),
        ("Holding", ["held"]),
        ("Unfinished", ["waiting", "fetching"]),
        ("Vanished", ["vanished"]),
    ):
        if names := sorted(peer.name for peer in fleet.peers if peer.state in states):
            lines.append(f"{title} ({len(names)}): {listed(names)}")
    failed = [
        f"Failed: {peer.name}: {peer.reason}" for peer in fleet.peers if peer.state == "failed"
    ]
    hooks = [f"Hook: {peer.name}: {peer.hook}" for peer in fleet.peers if peer.hook]
    for troubles in (failed, hooks):
        lines += troubles[:10] + [f"and {len(troubles) - 10:,} more"] * (len(troubles) > 10)
    return lines


def _cells(peer: "PeerStatus") -> list[str]:
    percent = 100 if peer.state == "done" else 100 * peer.done // (peer.total or 1)
    notes = [peer.reason, f"hook {peer.hook}" * bool(peer.hook)]
    notes.append("not running" * (peer.gone and bool(peer.placed) and peer.state == "done"))
    rate = f"{format_bytes(peer.rate)}/s" * bool(peer.rate)
    version = peer.label or format_time(peer.published)
    return [version, peer.state, f"{percent:3}%", rate, "; ".join(filter(None, notes))]
