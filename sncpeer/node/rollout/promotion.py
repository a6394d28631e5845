"""Listing a channel's versions, promoting the held one, and rolling back.

Each joins the fleet for a moment, as the history to change is the fleet's and not the state
folder's. A change is done only once another peer has shown that it has it.
"""

import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial

from msgspec import structs

from sncpeer import limits
from sncpeer.errors import NetworkError, UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.rollout import channels
from sncpeer.node.rollout.fleet_session import FleetSession, Role
from sncpeer.node.rollout.fleet_view import fleet_of
from sncpeer.node.rollout.inspection import until_whole
from sncpeer.node.rollout.seed import find_copy, serve_copy
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.fetch import DEFAULT_TIMEOUT
from sncpeer.node.transfer.progress import REPORT_SECONDS
from sncpeer.protocol.channel import History, Version
from sncpeer.protocol.fleet_messages import MARK_BYTES
from sncpeer.protocol.publisher import Publisher, previous
from sncpeer.protocol.swarm_id import ChannelId
from sncpeer.storage.state.aliases import Resolved
from sncpeer.storage.state.home import has_user_key, user_key
from sncpeer.storage.state.versions import Versions
from sncpeer.text import format_version, iso_time, listed, printable

log = logging.getLogger("sncpeer")
_GATHER_SECONDS = 3.5  # in which followers dial their publisher's address again
_GREET_SECONDS = 1.0  # for peers that are not in our part of the fleet to be greeted


@dataclass(frozen=True, kw_only=True)
class VersionInfo:
    """One of a channel's versions. Its text is safe to print."""

    channel: str
    version: int
    label: str
    published: str  # as ISO 8601
    state: str  # live, held, earlier, or dropped: it was held and never promoted to all
    canaries: tuple[str, ...]  # that are to have it in place, if it is held
    restores: int  # the version that it is a rollback to, or 0
    digest: str
    files: int
    bytes: int
    placed_on: tuple[str, ...]  # the machines that have it in place


def channel_of(target: Resolved) -> ChannelId:
    if not isinstance(target.id, ChannelId):
        raise UsageError("this id is of one version; give that of a channel, or the channel's name")
    return target.id


async def list_versions(host: Host, target: Resolved, timeout: float) -> tuple[VersionInfo, ...]:
    """If nobody answers, what the state folder remembers will do."""
    role = _role(host, channel_of(target))
    async with channels.join_fleet(host, target.id, role, target.follower) as fleet:
        is_remembered = bool(fleet.member.history.versions)
        try:
            await _learn(fleet, min(timeout, _GATHER_SECONDS + 1) if is_remembered else timeout)
        except NetworkError:
            if not is_remembered:
                raise
            log.warning("nobody answers, so this is only what this machine remembers")
        return tuple(_describe(fleet, each) for each in fleet.member.history.versions)


async def promote(host: Host, target: Resolved, to: Sequence[str], timeout: float) -> VersionInfo:
    async with _as_publisher(host, target, timeout) as (fleet, publisher):
        member = fleet.member

        def unknown() -> list[str]:
            known = {each.name for each in member.roster.statuses.values() if not each.forgotten}
            return [printable(name) for name in to if name not in known]

        # As the root, we cannot know that all have reported.
        await fleet.until(
            lambda: (member.history.held or member.tree.parent) and not unknown(), _GATHER_SECONDS
        )
        if not (held := member.history.held):
            raise UsageError("no version is held; publish one with `sncpeer seed --hold`")
        if names := unknown():
            known = listed(sorted({peer.name for peer in fleet_of(member).peers})) or "none"
            raise UsageError(f"no machine is named {listed(names)}; the channel has {known}")
        if len({*to, *member.history.canaries}) > limits.MAX_CANARIES:
            raise UsageError(f"that makes over {limits.MAX_CANARIES} canaries; promote it to all")
        await _hand_over(fleet, publisher.promote(member.history, to), timeout)
        return _describe(fleet, member.history.find(held.number) or held)


async def roll_back(host: Host, target: Resolved, to: str | None, timeout: float) -> VersionInfo:
    async with (
        _as_publisher(host, target, timeout) as (fleet, publisher),
        AsyncExitStack() as stack,
    ):
        history = fleet.member.history
        if history.held and not history.live and to is None:
            await _hand_over(fleet, publisher.withdraw(history), timeout)
            return _describe(fleet, history.held)
        wanted = _choose(history, to)
        versions = await in_thread(partial(Versions, channel_of(target)))
        must_serve = not _is_kept(fleet, wanted)
        if must_serve and not await in_thread(partial(find_copy, versions, wanted)):
            _check_could_be_kept(fleet, wanted)
            must_serve = False
        if history.held and wanted == history.live:
            changed = publisher.withdraw(history)
        else:
            now, swarm_id = time.time_ns() // 10**6, wanted.swarm_id
            addresses = dict.fromkeys([*swarm_id.addresses, *host.addresses * must_serve])
            swarm_id = replace(swarm_id, addresses=tuple(addresses)[-limits.MAX_ID_ADDRESSES :])
            facts = {"id": swarm_id.encode(), "restores": wanted.restores or wanted.number}
            again = structs.replace(wanted, number=now, time=now, **facts)
            changed = publisher.add(history, again, hold=False)
        assert changed.live is not None
        if must_serve:
            await stack.enter_async_context(running(serve_copy(fleet, versions, changed.live)))
        await _hand_over(fleet, changed, timeout)
        if must_serve:
            await _until_one_has(fleet, changed.live)
        return _describe(fleet, changed.live)


def _role(host: Host, channel: ChannelId) -> Role:
    """Where followers look for their publisher, we take its place. Elsewhere we visit."""
    is_there = not channel.addresses or set(channel.addresses) & set(host.addresses)
    return Role.SEEDER if is_there else Role.WATCHER


async def _learn(fleet: FleetSession, timeout: float) -> None:
    member, now = fleet.member, fleet.host.clock.now
    if member.tree.closed:
        await until_whole(fleet, timeout)
        return
    gathered_at = now() + _GATHER_SECONDS

    def is_known() -> bool:
        is_whole = member.is_whole and (member.tree.ancestors and member.tree.anchored)
        return member.greeted and bool(is_whole or now() > gathered_at)

    await channels.wait_for_fleet(
        fleet, is_known, max(timeout, _GATHER_SECONDS + 1), lambda _: None
    )


@asynccontextmanager
async def _as_publisher(
    host: Host, target: Resolved, timeout: float
) -> AsyncIterator[tuple[FleetSession, Publisher]]:
    channel = channel_of(target)
    not_ours = UsageError(
        "only the key that publishes this channel can change it; "
        "run this on the publisher's machine, or set SNCPEER_SECRET as it is set there"
    )
    if not await in_thread(has_user_key):
        raise not_ours
    key = await in_thread(user_key)
    async with channels.join_fleet(host, channel, _role(host, channel), target.follower) as fleet:
        await _learn(fleet, timeout)
        name = target.name or fleet.member.history.name
        if not name:
            raise UsageError("this channel's name is not known; give that in the place of its id")
        if (publisher := Publisher(key, name)).public_key != channel.public_key:
            raise not_ours
        yield fleet, publisher


async def _hand_over(fleet: FleetSession, history: History, timeout: float) -> None:
    channel, tree = fleet.member.channel, fleet.member.tree
    channel.adopt(history, time.monotonic())
    fleet.wake()
    fleet.greet_all()
    if not await fleet.until(lambda: channel.is_echoed, timeout):
        raise NetworkError(
            "no peer has confirmed the change, which may yet reach them; "
            "look with `sncpeer versions` before you try again"
        )
    await fleet.until(lambda: not tree.dialling, _GREET_SECONDS)
    if channel.history is not history:
        raise UsageError("the channel was changed meanwhile; see `sncpeer versions`, and try again")


def _choose(history: History, word: str | None) -> Version:
    if word is None:
        if version := history.live if history.held else previous(history):
            return version
        raise UsageError("the channel has no earlier version to go back to; publish another")
    by_number = [each for each in history.versions if str(each.number) == word]
    for version in by_number or [each for each in history.versions if word and each.label == word]:
        return version
    known = listed([printable(each.label) or str(each.number) for each in history.versions])
    raise UsageError(f"the channel has no version '{printable(word)}'; give one of {known}")


def _is_kept(fleet: FleetSession, version: Version) -> bool:
    """Whether a machine that is running says that it has that content."""
    mark, statuses = version.digest[:MARK_BYTES], fleet.member.roster.statuses.values()
    return any(mark in (each.has or ()) and not each.gone for each in statuses)


def _check_could_be_kept(fleet: FleetSession, version: Version) -> None:
    """Followers would wait for ever for content that nobody has."""
    statuses = fleet.member.roster.statuses.values()
    # Release 0.2 does not say what it has, but only which version it is at.
    if not any(s.has is None and s.version == version.number and not s.gone for s in statuses):
        shown = format_version(version.number, printable(version.label), iso_time(version.time))
        raise UsageError(
            f"no running machine has kept {shown}, and it is no longer where it was published "
            "from; seed that content again, and give followers --keep for next time"
        )


async def _until_one_has(fleet: FleetSession, version: Version) -> None:
    member, now = fleet.member, fleet.host.clock.now
    best, moved_at = 0, now()
    while not await fleet.until(lambda: _is_kept(fleet, version), REPORT_SECONDS):
        view = fleet_of(member)
        if view.finished or all(peer.gone for peer in view.peers):
            return
        if (done := sum(peer.done for peer in view.peers)) > best:
            best, moved_at = done, now()
        if now() - moved_at > DEFAULT_TIMEOUT:
            raise NetworkError(
                "the channel is rolled back, but no machine has fetched that version from here; "
                "see `sncpeer peers`, and seed that content again"
            )


def _describe(fleet: FleetSession, version: Version) -> VersionInfo:
    history, peers = fleet.member.history, fleet_of(fleet.member).peers
    past = "earlier" if version.was_live else "dropped"
    return VersionInfo(
        channel=printable(history.name),
        version=version.number,
        label=printable(version.label),
        published=iso_time(version.time),
        state="live" if version == history.live else "held" if version == history.held else past,
        canaries=tuple(map(printable, history.canaries)) * (version == history.held),
        restores=version.restores,
        digest=version.digest.hex(),
        files=version.files,
        bytes=version.size,
        placed_on=tuple(sorted(peer.name for peer in peers if peer.placed == version.number)),
    )
