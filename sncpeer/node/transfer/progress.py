"""What callers are told: progress while a transfer runs, and the result of a fetch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sncpeer import limits
from sncpeer.node.transfer.session import Session
from sncpeer.protocol.channel import History, Version
from sncpeer.storage.blocks import BlockSink
from sncpeer.text import format_bytes, iso_time, printable

REPORT_SECONDS = 0.25
NO_SEEDER_ADVICE = (
    "check that a seeder is running. If it is at another address, give that with --peer, "
    "or seed with --advertise"
)
_OWN_DISK_HANGS = "this machine's disk does not answer"
_TROUBLES = {
    "hung": "the sender's disk does not answer",
    "failed": "the sender has stopped, as it cannot read its disk",
    "changed": "the sender has stopped, as its copy was changed or removed",
}


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A snapshot of a transfer. Later versions may add fields and phases."""

    phase: str  # hashing, connecting, queued, checking, fetching, syncing, holding or serving
    name: str = ""  # of the content, safe to print; empty until it is known
    done: int = 0  # bytes; while fetching, this counts packets that cannot be decoded yet
    total: int = 0
    peers: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0
    overhead: float = 0.0
    stall: str = ""  # why nothing is happening, if nothing has for a few seconds
    version: int = 0  # of a channel
    hook: str = ""  # that it is running, or how it failed
    finished_peers: int = 0  # that are known to have all of it
    channel: str = ""  # its name
    label: str = ""  # of `version`
    published: str = ""  # when `version` was, as ISO 8601
    placed: int = 0  # the version that is in place on this machine
    placed_label: str = ""
    held: int = 0  # the version that is being fetched or served, to be put in place later
    held_label: str = ""


@dataclass(frozen=True, kw_only=True)
class Result:
    """A finished fetch. `overhead` is what was received beyond what was needed, as a fraction."""

    path: Path
    bytes: int
    seconds: float
    received_bytes: int
    overhead: float
    reused_bytes: int = 0  # of the content, that came from older copies
    version: int = 0  # of a channel
    coded: float = 0.0  # the share of received packets that were mixes
    channel: str = ""  # these three are as in `Progress`
    label: str = ""
    published: str = ""
    saved_bytes: int = 0  # of the content, that did not travel: reused, zeros, or compressed away
    source_bytes: int = 0  # that were read from the URL


OnProgress = Callable[[Progress], None]


def named(history: History, version: Version | None) -> dict[str, Any]:
    """The fields that say which version something is about."""
    return {
        "channel": printable(history.name),
        "version": version.number if version else 0,
        "label": printable(version.label) if version else "",
        "published": iso_time(version.time) if version else "",
    }


def version_facts(about: Progress | Result) -> dict[str, Any]:
    """For the log."""
    names = ("channel", "version", "label", "published") if about.version else ()
    return {name: getattr(about, name) for name in names}


def named_held(version: Version | None) -> dict[str, Any]:
    return {"held": version.number, "held_label": printable(version.label)} if version else {}


def overhead(session: Session) -> float:
    needed = session.peer.counts.needed_bytes if session.peer else 0
    return max(0.0, session.traffic.received / needed - 1) if needed > 0 else 0.0


def saved_bytes(session: Session, sink: BlockSink) -> int:
    if not (session.peer and (session.traffic.received or sink.reused_bytes)):
        return 0
    zeros = sink.manifest.layout.bytes_in(filter(sink.selection.wants, sink.manifest.zero_blocks))
    saved = sink.reused_bytes + zeros + session.peer.counts.compressed_bytes
    return max(0, min(saved, sink.selection.tree.total_bytes - session.traffic.received))


def coded(session: Session) -> float:
    peer = session.peer
    return peer.counts.coded_packets / max(1, peer.counts.received_packets) if peer else 0.0


def idle_seconds(session: Session) -> float:
    now, peer = session.driver.now(), session.peer
    if peer is None:
        return now - session.manifest_grew_at
    # Rank that is gained and thrown away again is no progress.
    return now - (peer.verified_at if is_polluted(session) else peer.gained_at)


def is_timed_out(session: Session, timeout: float) -> bool:
    """A sender says every few seconds that its disk hangs. That can double the wait, at most."""
    excused_until = session.peer.hung_at + limits.STALL_SECONDS + 1 if session.peer else -math.inf
    idle = idle_seconds(session)
    return max(idle / 2, min(idle, session.driver.now() - excused_until)) > timeout


def is_stalled(session: Session) -> bool:
    return idle_seconds(session) > limits.STALL_SECONDS


def snapshot(session: Session, phase: str, done: int | None = None, total: int = 0) -> Progress:
    manifest, peer = session.manifest, session.peer
    if done is None and peer:
        done, total = peer.counts.rank_bytes(), peer.counts.wanted_bytes()
    elif done is None:
        done, total = 0, manifest.layout.size if manifest else 0
    is_waiting = phase in ("connecting", "fetching") and is_stalled(session)
    stall, sink = why_stalled(session) if is_waiting else "", session.driver.sink
    if session.driver.disk_hangs:
        stall = "the output is not being read" if sink and sink.streams else _OWN_DISK_HANGS
    return Progress(
        phase=phase,
        name=printable(manifest.name) if manifest else "",
        done=done,
        total=total,
        peers=len(session.membership.links),
        sent_bytes=session.traffic.sent,
        received_bytes=session.traffic.received,
        overhead=overhead(session),
        stall=stall,
    )


def is_polluted(session: Session) -> bool:
    """Whether bad data is the likely cause of a stall."""
    peer = session.peer
    return bool(peer and peer.polluted_at and peer.polluted_at > peer.verified_at)


def why_stalled(session: Session) -> str:
    peer, links = session.peer, len(session.membership.links)
    if is_polluted(session):
        return "peers are sending data that does not match the manifest"
    if trouble := session.source_trouble():
        return trouble
    if peer and peer.trouble in _TROUBLES:
        reason = _TROUBLES[peer.trouble]
    elif not links:
        reason = session.dialler.why_alone
    elif peer and session.manifest and session.manifest.provenance:
        return "no peer in reach has read the rest from the source yet"
    elif peer:
        reason = f"no holder of the rest is among the {links} peer{'s' * (links > 1)} in reach"
    else:
        reason = "no peer has sent the manifest"
    if not (peer and (gaps := peer.counts.gaps())):
        return reason
    lacking = format_bytes(peer.counts.wanted_bytes() - peer.counts.rank_bytes())
    return (
        f"{reason}; {lacking} is missing, and segment {gaps[0].segment + 1} of "
        f"{peer.layout.segments} lacks at least {gaps[0].packets} packets"
    )


def advice(session: Session) -> str:
    if session.source_trouble():
        return "try again later, or raise --timeout"
    if session.peer and session.peer.trouble in _TROUBLES:
        return "see the sender's log, and try again once that is mended"
    if session.membership.links:
        return "check that a seeder is running and reachable, and try again"
    return NO_SEEDER_ADVICE
