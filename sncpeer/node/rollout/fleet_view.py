"""The fleet as users see it, and when a wait for so many of its peers is over."""

import math
from dataclasses import dataclass

from sncpeer import limits
from sncpeer.errors import HookError, NetworkError, UsageError
from sncpeer.fleet.member import Member
from sncpeer.node.rollout.hooks import has_failed
from sncpeer.node.transfer.progress import named, named_held
from sncpeer.protocol.channel import History
from sncpeer.protocol.fleet_messages import DONE, FAILED, FETCHING, HELD, WAITING, Status
from sncpeer.text import iso_time, listed, printable

VANISHED = "vanished"
_URGENCY = [FAILED, VANISHED, WAITING, FETCHING, HELD, DONE]


@dataclass(frozen=True, kw_only=True, slots=True)
class PeerStatus:
    """One fetcher. Its text is safe to print. Later versions may add fields and states."""

    name: str
    zone: str
    version: int  # that it last worked on
    state: str  # waiting, fetching, held, done, failed or vanished
    done: int  # bytes
    total: int
    rate: int  # bytes a second
    reason: str  # for which it has failed or is held up
    hook: str  # that it is running, or how it failed; otherwise empty
    placed: int = 0  # the version that it has in place
    label: str = ""  # of that version
    published: str = ""  # when that version was, as ISO 8601
    gone: bool = False  # it has left, or cannot be reached


@dataclass(frozen=True, kw_only=True)
class Fleet:
    version: int  # 0 unless it is a channel's
    finished: int  # with the held version, if there is one
    peers: tuple[PeerStatus, ...]  # the slowest first
    healthy: int = 0  # have it in place, with no hook running or failed
    channel: str = ""  # these five are as in `Progress`
    label: str = ""
    published: str = ""
    held: int = 0
    held_label: str = ""
    canaries: tuple[str, ...] = ()


def fleet_of(member: Member) -> Fleet:
    history, statuses = member.history, member.roster.statuses.values()
    peers = [_peer(each, history, member.version) for each in statuses if not each.forgotten]
    peers.sort(key=lambda p: (_URGENCY.index(p.state), not p.hook, p.done / (p.total or 1), p.name))
    return Fleet(
        finished=sum(peer.state in (HELD, DONE) for peer in peers),
        healthy=sum(peer.state == DONE and not peer.hook for peer in peers),
        peers=tuple(peers),
        canaries=tuple(map(printable, history.canaries)),
        **named(history, history.live) | named_held(history.held),
    )


def _peer(status: Status, history: History, version: int) -> PeerStatus:
    is_current = status.version == version
    state = status.state if is_current and status.state in _URGENCY else WAITING
    wanted = history.version_for(status.name)
    is_to_hold = bool(history.held) and wanted != history.held
    if state == (DONE if is_to_hold else HELD):
        state = WAITING  # to hear that it was promoted, or that it is a canary no longer
    if status.state == FAILED and (is_current or not status.gone):
        state = FAILED
    elif status.gone and state != DONE:
        state = VANISHED
    placed = status.placed or status.version * (status.state == DONE)  # 0.2 says only the second
    known = history.find(placed)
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
        placed=placed,
        label=printable(known.label if known else status.label),
        published=iso_time(known.time if known else placed) * bool(placed),
        gone=status.gone,
    )


def troubles_of(fleet: Fleet) -> list[str]:
    """A line for each machine that is blocked, or whose hook has failed."""
    lines = []
    for peer in fleet.peers:
        if peer.state == FAILED:
            lines.append(f"{peer.name} has failed: {peer.reason}")
        elif peer.state == DONE and has_failed(peer.hook):
            lines.append(f"the hook of {peer.name} {peer.hook}")
    return lines


class Goal:
    """So many peers that have finished or, to be `healthy`, whose hooks have succeeded."""

    def __init__(self, until: int | None, healthy: bool = False) -> None:
        if until is not None and until < 1:
            raise UsageError(f"until is {until}; give 1 or more peers")
        if healthy and until is None:
            raise UsageError("--healthy says which peers --until counts; add --until N")
        self.until, self._healthy = until or 0, healthy
        self._began = self._moved_at = math.inf  # until the first look
        self._best: dict[object, int] = {}

    def is_met(self, fleet: Fleet, now: float) -> bool:
        """Raises HookError once it cannot be."""
        self._began = min(self._began, now)
        self._note_progress(fleet, now)
        if self._count(fleet) >= self.until:
            return True
        failed = [peer for peer in fleet.peers if peer.state == DONE and has_failed(peer.hook)]
        able = [p for p in fleet.peers if not fleet.canaries or p.name in fleet.canaries]
        # Machines that we have not heard of get a moment to report, and may make up the number.
        is_settled = fleet.canaries or now - self._began > limits.STALL_SECONDS + 1
        is_lost = failed and max(len(able), self.until) - len(failed) < self.until
        if self._healthy and is_lost and is_settled:
            names = [f"{peer.name} ({peer.hook})" for peer in failed]
            raise HookError(
                f"{self.until} healthy peer{'s' * (self.until > 1)} cannot be reached, for the "
                f"hook of {listed(names)}; see its log there, or go back with `sncpeer rollback`"
            )
        return False

    def idle_seconds(self, now: float) -> float:
        return now - self._moved_at

    def too_late(self, fleet: Fleet, seconds: float, is_idle: bool) -> NetworkError:
        stragglers = [
            f"{peer.name} ({f'hook {peer.hook}' if peer.state == DONE else peer.state})"
            for peer in fleet.peers
            if (
                peer.state != DONE or peer.hook if self._healthy else peer.state not in (HELD, DONE)
            )
        ]
        unknown = self.until - len(fleet.peers)
        causes = [f"not done: {listed(stragglers)}"] * bool(stragglers)
        causes += [f"{unknown} not heard of"] * (unknown > 0)
        when = f"nothing has changed for {seconds:g} s" if is_idle else f"{seconds:g} s have passed"
        return NetworkError(
            f"{when}, and {self._count(fleet)} of {self.until} peers have finished; "
            f"{'; '.join(causes)}; check those machines, or give a longer --timeout"
        )

    def _count(self, fleet: Fleet) -> int:
        return fleet.healthy if self._healthy else fleet.finished

    def _note_progress(self, fleet: Fleet, now: float) -> None:
        """Only a new best counts, so a peer that fails and tries again does not keep us waiting."""
        version, done = (fleet.version, fleet.held), sum(peer.done for peer in fleet.peers)
        for place, figure in enumerate([fleet.finished, fleet.healthy, done]):
            if figure > self._best.get((version, place), -1):
                self._best[version, place], self._moved_at = figure, now
