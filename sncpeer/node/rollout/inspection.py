"""Looking at a swarm without fetching it: its content's names, and its fleet."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from sncpeer.errors import NetworkError
from sncpeer.fleet.member import Member
from sncpeer.node.links.host import Host
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.fleet_session import FleetSession, Role, join_fleet
from sncpeer.node.tasks import in_thread
from sncpeer.node.transfer.fetch import wait
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress
from sncpeer.node.transfer.session import Session
from sncpeer.protocol.fleet_messages import DONE, FAILED, FETCHING, WAITING, Status
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind
from sncpeer.protocol.swarm_id import AnyId, SwarmId
from sncpeer.text import listed, printable

VANISHED = "vanished"
ANSWER_SECONDS = 15.0  # by default, for somebody to answer
_IDLE_SECONDS = 300.0  # by default, for anything to change while peers are waited for
_KINDS = {Kind.FOLDER: "folder", Kind.LINK: "link", Kind.HARD_LINK: "hard link"}
_URGENCY = [FAILED, VANISHED, WAITING, FETCHING, DONE]


@dataclass(frozen=True, kw_only=True, slots=True)
class Entry:
    """A file, folder or link. Its text is as `os.fsdecode` gives it, and so not safe to print."""

    path: str  # below the content's root; for content that is one file, its name
    kind: str  # file, folder, link or hard link
    bytes: int
    target: str = ""  # of a link of either kind


@dataclass(frozen=True, kw_only=True)
class Info:
    name: str
    bytes: int
    version: int  # 0 unless it is a channel's
    entries: tuple[Entry, ...]  # by path


@dataclass(frozen=True, kw_only=True, slots=True)
class PeerStatus:
    """One fetcher. Its text is safe to print. Later versions may add fields and states."""

    name: str
    zone: str
    version: int
    state: str  # waiting, fetching, done, failed or vanished
    done: int  # bytes
    total: int
    rate: int  # bytes a second
    reason: str  # for which it has failed or is held up
    hook: str  # that it is running, or how it failed; otherwise empty


@dataclass(frozen=True, kw_only=True)
class Fleet:
    version: int  # 0 unless it is a channel's
    finished: int
    peers: tuple[PeerStatus, ...]  # the slowest first


async def get_info(host: Host, any_id: AnyId, timeout: float | None, report: OnProgress) -> Info:
    async def read(swarm_id: SwarmId, version: int, fleet_session: FleetSession | None) -> Info:
        async with Session(host, swarm_id, fleet_session, visitor=True) as session:
            await wait(session, lambda: "connecting", lambda: session.manifest, timeout, report)
        manifest = session.manifest
        assert manifest is not None
        return await in_thread(lambda: _describe(manifest, version))

    if isinstance(any_id, SwarmId):
        return await read(any_id, 0, None)
    async with join_fleet(host, any_id, Role.VISITOR) as fleet_session:
        version = await channels.current(fleet_session, timeout, report)
        return await read(version.swarm_id, version.number, fleet_session)


def _describe(manifest: Manifest, version: int) -> Info:
    tree = manifest.tree
    targets = tree.archive.targets if tree.archive else {}

    def entry(index: int) -> Entry:
        original = tree.original(index)
        target = tree.path(original) if original != index else targets.get(index, b"")
        return Entry(
            path=os.fsdecode(tree.path(index) or tree.name(0)),
            kind=_KINDS.get(Kind(tree.kinds[index]), "file"),
            bytes=tree.size(index),
            target=os.fsdecode(target),
        )

    entries = map(entry, range(manifest.is_folder, len(tree)))
    return Info(
        name=os.fsdecode(manifest.name),
        bytes=tree.total_bytes,
        version=version,
        entries=tuple(sorted(entries, key=lambda each: each.path.split("/"))),
    )


def fleet_of(member: Member) -> Fleet:
    peers = [_peer(status, member.version) for status in member.roster.statuses.values()]
    peers.sort(key=lambda p: (_URGENCY.index(p.state), not p.hook, p.done / (p.total or 1), p.name))
    return Fleet(version=member.version, finished=member.named_finished, peers=tuple(peers))


def _peer(status: Status, version: int) -> PeerStatus:
    is_current = status.version == version
    state = status.state if is_current and status.state in _URGENCY else WAITING
    if status.state == FAILED and (is_current or not status.gone):
        state = FAILED
    elif status.gone and state != DONE:
        state = VANISHED
    return PeerStatus(
        name=printable(status.name),
        zone=printable(status.zone),
        version=status.version,
        state=state,
        done=min(status.done, status.total) * is_current,
        total=status.total * is_current,
        rate=status.rate * (state == FETCHING),
        reason=printable(status.reason) * (state != VANISHED),
        hook=printable(status.hook),
    )


async def watch_fleet(
    host: Host,
    any_id: AnyId,
    until: int | None,
    timeout: float | None,
    report: Callable[[Fleet], None],
) -> Fleet:
    """`timeout` is for all of it. Without one, we give up only when nothing happens."""
    now = host.clock.now
    began = now()
    async with join_fleet(host, any_id, Role.WATCHER) as fleet_session:
        member = fleet_session.member

        def is_known() -> bool:
            is_settled = not member.tree.awaits_origin or now() - began > ANSWER_SECONDS / 5
            return member.tree.parent is not None and member.is_whole and is_settled

        patience = timeout or (ANSWER_SECONDS if until is None else _IDLE_SECONDS)
        await channels.wait_for_fleet(fleet_session, is_known, patience, lambda _: None)
        fleet, changed_at = fleet_of(member), now()
        report(fleet)
        while fleet.finished < (until or 0):
            if now() - (changed_at if timeout is None else began) > patience:
                raise too_late(fleet, until or 0, patience, is_idle=timeout is None)
            await fleet_session.until(lambda: member.named_finished >= (until or 0), REPORT_SECONDS)
            if (latest := fleet_of(member)) != fleet:
                fleet, changed_at = latest, now()
            report(fleet)
        return fleet


def too_late(fleet: Fleet, until: int, seconds: float, is_idle: bool) -> NetworkError:
    stragglers = [f"{peer.name} ({peer.state})" for peer in fleet.peers if peer.state != DONE]
    unknown = until - len(fleet.peers)
    causes = [f"not done: {listed(stragglers)}"] * bool(stragglers)
    causes += [f"{unknown} not heard of"] * (unknown > 0)
    when = f"nothing has changed for {seconds:g} s" if is_idle else f"{seconds:g} s have passed"
    return NetworkError(
        f"{when}, and {fleet.finished} of {until} peers have finished; {'; '.join(causes)}; "
        "check those machines, or give a longer --timeout"
    )
