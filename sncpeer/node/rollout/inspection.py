"""Looking at a swarm without fetching it: its content's names, and its fleet."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sncpeer.errors import UsageError
from sncpeer.fleet.member import Member
from sncpeer.node.links.host import Host
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.channels import join_fleet
from sncpeer.node.rollout.fleet_session import FleetSession, Role
from sncpeer.node.rollout.fleet_view import Fleet, Goal, fleet_of
from sncpeer.node.tasks import in_thread
from sncpeer.node.transfer.fetch import wait
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, named
from sncpeer.node.transfer.session import Session
from sncpeer.protocol.fleet_messages import Status
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.state.aliases import Resolved
from sncpeer.text import printable

ANSWER_SECONDS = 15.0  # by default, for somebody to answer
_IDLE_SECONDS = 300.0  # by default, for anything to change while peers are waited for
_KINDS = {Kind.FOLDER: "folder", Kind.LINK: "link", Kind.HARD_LINK: "hard link"}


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
    channel: str = ""  # these three are as in `Progress`
    label: str = ""
    published: str = ""


async def get_info(host: Host, target: Resolved, timeout: float | None, report: OnProgress) -> Info:
    async def read(swarm_id: SwarmId, fleet: FleetSession | None) -> Info:
        async with Session(host, swarm_id, fleet, visitor=True) as session:
            await wait(session, lambda: "connecting", lambda: session.manifest, timeout, report)
        manifest = session.manifest
        assert manifest is not None
        return await in_thread(lambda: _describe(manifest))

    if isinstance(target.id, SwarmId):
        return await read(target.id, None)
    async with join_fleet(host, target.id, Role.VISITOR, target.follower) as fleet:
        version = await channels.current(fleet, lambda h: h.live or h.held, timeout, report)
        return replace(await read(version.swarm_id, fleet), **named(fleet.member.history, version))


def _describe(manifest: Manifest) -> Info:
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
        version=0,
        entries=tuple(sorted(entries, key=lambda each: each.path.split("/"))),
    )


async def until_whole(fleet: FleetSession, patience: float) -> None:
    """Until a watcher has all that the root knows."""
    member, now = fleet.member, fleet.host.clock.now
    began = now()

    def is_known() -> bool:
        is_settled = not member.tree.awaits_origin or now() - began > ANSWER_SECONDS / 5
        return member.tree.parent is not None and member.is_whole and is_settled

    await channels.wait_for_fleet(fleet, is_known, patience, lambda _: None)


async def watch_fleet(
    host: Host,
    target: Resolved,
    goal: Goal,
    forget: Sequence[str],
    timeout: float | None,
    report: Callable[[Fleet], None],
) -> Fleet:
    """`timeout` is for all of it. Without one, we give up only when nothing happens."""
    now = host.clock.now
    began = now()
    async with join_fleet(host, target.id, Role.WATCHER, target.follower) as session:
        member = session.member
        patience = timeout or (_IDLE_SECONDS if goal.until else ANSWER_SECONDS)
        await until_whole(session, patience)
        for status in [status for name in forget for status in _to_forget(member, name)]:
            member.forget(status)
        session.wake()
        while True:
            report(fleet := fleet_of(member))
            if goal.is_met(fleet, now()):
                return fleet
            if (goal.idle_seconds(now()) if timeout is None else now() - began) > patience:
                raise goal.too_late(fleet, patience, is_idle=timeout is None)
            await next_look(session, goal)


async def next_look(session: FleetSession, goal: Goal) -> None:
    """Wait until the fleet is worth another look: soon, or at once if enough have finished."""
    member = session.member
    had_enough = member.named_finished >= goal.until
    await session.until(
        lambda: not had_enough and member.named_finished >= goal.until, REPORT_SECONDS
    )


def _to_forget(member: Member, name: str) -> list[Status]:
    known = [each for each in member.roster.statuses.values() if not each.forgotten]
    of_that_name = [each for each in known if each.name == name]
    if not of_that_name:
        raise UsageError(f"no peer is named '{printable(name)}'; see `sncpeer peers` for the names")
    if not any(each.gone for each in of_that_name):
        raise UsageError(f"'{printable(name)}' is still running; stop it first")
    return [each for each in of_that_name if each.gone]
