"""Progress for people: a live line on a terminal, and a plain line now and then elsewhere."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Self

from sncpeer.cli.display import fleet_table, messages, shutdown
from sncpeer.text import format_bytes

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

    from sncpeer.node.rollout.fleet_view import Fleet
    from sncpeer.node.transfer.progress import Progress

_RATE_SECONDS = 3.0
_LINE_SECONDS = 2.0  # between plain lines
_STALL_LINE_SECONDS = 30.0  # between plain lines that say the same


class Display:
    def __init__(self) -> None:
        self.latest: Progress | None = None
        self.fleet: Callable[[], Fleet] | None = None  # to be shown below the progress
        self._samples: deque[tuple[float, int]] = deque()
        self._phase = ""
        self._line, self._line_at = "", time.monotonic()
        self._live: Live | None = None
        self._view: RenderableType = ""
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        shutdown.stdout_is_required = False
        if sys.stderr.isatty() and not (messages.is_json() or messages.is_quiet()):
            from rich.console import Console
            from rich.live import Live

            console = Console(
                stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True
            )
            if console.is_interactive:
                self._live = Live(
                    console=console,
                    transient=True,
                    refresh_per_second=8,
                    redirect_stdout=False,
                    get_renderable=lambda: self._view,
                )
                self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def result(self, line: str) -> None:
        """Print a line on stdout, clear of the live line."""
        if self._live:
            self._view = ""
            self._live.stop()
        sys.stdout.write(line + "\n")
        if self._live:
            self._live.start()

    def warn_once(self, troubles: Iterable[str]) -> None:
        """Of those that are new since the last call."""
        latest = dict.fromkeys(troubles)
        new, self._warned = [each for each in latest if each not in self._warned], set(latest)
        for line in new[:10] + [f"and {len(new) - 10:,} more like these"] * (len(new) > 10):
            messages.warn(line)

    def __call__(self, progress: "Progress") -> None:
        self.latest = progress
        facts = self._facts(progress, self._rate(progress, time.monotonic()))
        if fleet := self.fleet and self.fleet():
            self._warn_of(fleet)
        if self._live:
            self._view = _view(progress, facts, fleet)
            return
        facts += [f"{progress.finished_peers} finished"] if self.fleet else []
        line = f"{_title(progress)}: {progress.stall or ', '.join(facts)}".removesuffix(": ")
        if line != self._line or progress.stall:
            self._say(line, "progress", vars(progress))

    def _warn_of(self, fleet: "Fleet") -> None:
        from sncpeer.node.rollout.fleet_view import troubles_of

        self.warn_once(troubles_of(fleet))

    def show_fleet(self, fleet: "Fleet") -> None:
        self._warn_of(fleet)
        if self._live:
            self._view = _fleet_view(fleet)
        elif (line := fleet_table.headline(fleet)) != self._line:
            self._say(line, "fleet", {"finished": fleet.finished, "peers": len(fleet.peers)})

    def _say(self, line: str, event: str, facts: dict[str, object]) -> None:
        now = time.monotonic()
        if now - self._line_at >= (_STALL_LINE_SECONDS if line == self._line else _LINE_SECONDS):
            self._line, self._line_at = line, now
            messages.say(line, event, **facts)

    def _rate(self, progress: "Progress", now: float) -> float:
        samples = self._samples
        if progress.phase != self._phase:
            self._phase = progress.phase
            samples.clear()
        samples.append((now, progress.sent_bytes if self._phase == "serving" else progress.done))
        while len(samples) > 2 and now - samples[0][0] > _RATE_SECONDS:
            samples.popleft()
        seconds = now - samples[0][0]
        return max(0, samples[-1][1] - samples[0][1]) / seconds if seconds else 0.0

    def _facts(self, progress: "Progress", rate: float) -> list[str]:
        peers = f"{progress.peers} peer{'s' * (progress.peers != 1)}"
        speed = [f"{format_bytes(rate)}/s"] if rate else []
        if progress.phase in ("holding", "serving"):
            sent = f"{format_bytes(progress.sent_bytes)} sent"
            return [sent, *speed] if self.fleet and self._live else [peers, sent, *speed]
        if not _has_bar(progress):
            return []
        facts = [
            f"{100 * progress.done // progress.total}% of {format_bytes(progress.total)}",
            *speed,
        ]
        if rate:
            facts.append(f"{duration((progress.total - progress.done) / rate)} left")
        if progress.phase == "fetching":
            facts += [peers, f"overhead {progress.overhead:.1%}"]
        return facts


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else minutes
    return f"{hours}:{rest:02}"


def _has_bar(progress: "Progress") -> bool:
    return progress.phase in ("hashing", "checking", "fetching") and progress.total > 0


def _title(progress: "Progress") -> str:
    return f"{'waiting' if progress.stall else progress.phase} {progress.name}".rstrip()


def _fleet_view(fleet: "Fleet") -> "RenderableType":
    from rich.text import Text

    lines = [fleet_table.headline(fleet), *fleet_table.table(fleet, *fleet_table.screen())]
    return Text("\n".join(lines), no_wrap=True, overflow="ellipsis")


def _view(progress: "Progress", facts: list[str], fleet: "Fleet | None") -> "RenderableType":
    from rich.console import Group
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    top = Table.grid(padding=(0, 1), expand=True)
    top.add_column(no_wrap=True, overflow="ellipsis", max_width=48)
    top.add_column(ratio=1)
    bar = ProgressBar(progress.total, progress.done) if _has_bar(progress) else Text()
    top.add_row(Text(_title(progress), "bold"), bar)
    stall = [Text(progress.stall, "yellow", overflow="fold", no_wrap=False)] * bool(progress.stall)
    peers = [_fleet_view(fleet)] if fleet else []
    return Group(top, Text(", ".join(facts), "dim"), *stall, *peers)
