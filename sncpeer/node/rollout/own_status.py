"""A fetcher's own status: what the fleet is told of its progress, its result and its hook."""

import asyncio
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from blake3 import blake3
from msgspec import structs

from sncpeer import limits
from sncpeer.errors import HookError, SncpeerError
from sncpeer.node.rollout.fleet_session import FleetSession
from sncpeer.node.transfer.progress import Progress
from sncpeer.protocol.fleet_messages import (
    DONE,
    FAILED,
    FETCHING,
    HELD,
    KEY_BYTES,
    MARK_BYTES,
    WAITING,
    Status,
)
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.text import printable

_RATE_SECONDS = 2.0


class OwnStatus:
    def __init__(self, fleet: FleetSession, place: str) -> None:
        """`place` tells this fetch from others on the machine, and is the same after a restart."""
        self._fleet = fleet
        host, options = fleet.host, fleet.host.options
        name = self.name = host.name
        # Machines made from one image may share a host name, and an address may not last.
        machine = "" if options.name else host.machine
        key = blake3(os.fsencode("\0".join([name, place, machine]))).digest(KEY_BYTES)
        # The time is only a first guess at a sequence that is above an earlier run's.
        self._status = Status(
            key=key, sequence=time.time_ns() // 1000, name=name, zone=options.zone
        )
        self._sample = host.clock.now(), 0
        self._say()

    def begin(self, version: int) -> None:
        self._say(version=version, state=WAITING, done=0, total=0, rate=0, reason="")

    def renumber(self, version: int) -> None:
        """The same content has been published again."""
        self._say(version=version)

    def has(self, placed: int, label: str, digests: Iterable[bytes]) -> None:
        marks = tuple(dict.fromkeys(digest[:MARK_BYTES] for digest in digests if digest))
        self._say(placed=placed, label=label, has=marks[: limits.MAX_KEPT + 2])

    def progress(self, progress: Progress) -> Progress:
        """Returns it with what the fleet knows."""
        status, now = self._status, self._fleet.host.clock.now()
        if progress.phase == "syncing" and status.state == HELD:
            pass  # it is being put in place
        elif progress.phase in ("fetching", "syncing"):
            (then, had), rate = self._sample, status.rate
            if status.state != FETCHING or now - then >= _RATE_SECONDS:
                is_measured = status.state == FETCHING
                rate = max(0, round((progress.done - had) / (now - then))) if is_measured else 0
                self._sample = now, progress.done
            figures = {"done": progress.done, "total": progress.total, "rate": rate}
            self._say(state=FETCHING, reason=_short(progress.stall), **figures)
        elif status.state in (WAITING, FETCHING):
            self._say(state=WAITING, reason=_short(progress.stall or progress.phase), rate=0)
        finished = self._fleet.member.finished
        placed: dict[str, Any] = {"placed": status.placed, "placed_label": printable(status.label)}
        return replace(progress, hook=status.hook, finished_peers=finished, **placed)

    def finish(self, size: int, state: str = DONE) -> None:
        self._say(state=state, done=size, total=size, rate=0, reason="")

    def fail(self, reason: str) -> None:
        self._say(state=FAILED, rate=0, reason=_short(reason))

    def hook(self, text: str) -> None:
        self._say(hook=_short(text))

    @contextmanager
    def told(self) -> Iterator[None]:
        """Tell the fleet of whatever ends the block early."""
        try:
            yield
        except HookError:
            raise
        except (asyncio.CancelledError, Exception) as error:
            if isinstance(error, SncpeerError):
                self.fail(str(error))
            elif self._status.state not in (HELD, DONE, FAILED):
                self.fail("it was stopped")
            raise

    def _say(self, **changes: object) -> None:
        fleet, status = self._fleet, structs.replace(self._status, **changes)
        if (status != self._status or not changes) and fleet.host.options.feedback:
            fleet.member.report(status)
            # Once a swarm is fetched, there is no hurry to find its seeder again.
            fleet.member.tree.eager = not (status.state == DONE and isinstance(fleet.id, SwarmId))
            fleet.wake()
        self._status = status


def _short(text: str) -> str:
    text, most = printable(text), limits.MAX_REASON_LENGTH
    return text if len(text) <= most else f"{text[: most // 3]}...{text[3 - most * 2 // 3 :]}"
