"""Publishing, following and fetching from plain Python. Use these through the `sncpeer` package.

Each runs what it needs on a thread of its own, so the caller may have an event loop or none.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from sncpeer.errors import UsageError

if TYPE_CHECKING:
    from sncpeer.node.options import Options
    from sncpeer.node.transfer.progress import Result

log = logging.getLogger("sncpeer")
T = TypeVar("T")
_STOP_SECONDS = 10.0  # at most, for a transfer that is no longer wanted to end


def publish(
    path: str | os.PathLike[str],
    channel: str,
    *,
    label: str | None = None,
    hold: bool = False,
    archive: bool = False,
    exclude: Sequence[str] = (),
    base: str | os.PathLike[str] | None = None,
) -> str:
    """Have this user's daemon publish the next version, and return the channel's id.

    It returns once the content is hashed. The daemon then serves it, so leave it as it is.
    """
    from sncpeer.daemon.client import ask_to_add
    from sncpeer.remote.url import is_url

    if isinstance(exclude, str) or not os.fspath(path):
        raise UsageError("give a path, and a list for exclude")
    where = {"url": str(path)} if is_url(path) else {"path": str(Path(path).absolute())}
    request = {"do": "seed", **where, "channel": channel}
    if base is not None:
        request["base"] = str(Path(base).absolute())
    added = ask_to_add(
        request | {"label": label, "hold": hold, "archive": archive, "exclude": list(exclude)}
    )
    for line in [*(f"skipped {name}: {why}" for name, why in added["skipped"]), *added["warnings"]]:
        log.warning(line)
    return str(added["id"])


def fetch_blocking(*arguments: Any, **keywords: Any) -> "Result":
    """`fetch`, with the same arguments, for a caller that does not await."""
    from sncpeer.api import fetch

    with _in_background(fetch(*arguments, **keywords)) as outcome:
        return outcome.result()


def follow(
    channel_id: str,
    as_path: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    only: Sequence[str] = (),
    keep: int | None = None,
    timeout: float | None = 300.0,
    options: "Options | None" = None,
) -> Iterator["Result"]:
    """Yield the current version once it is in place, and then each later one.

    The body of the caller's loop is the version's hook: the machine is healthy once it has ended.
    """
    from sncpeer.api import fetch

    news: SimpleQueue[tuple[Result, Future[str]] | None] = SimpleQueue()

    async def hook(result: "Result") -> str:
        ended: Future[str] = Future()
        news.put((result, ended))
        return await asyncio.wrap_future(ended)

    given: dict[str, Any] = {"force": force, "only": only, "keep": keep, "timeout": timeout}
    following = fetch(channel_id, as_path=as_path, hook=hook, follow=True, options=options, **given)
    with _in_background(following) as outcome:
        outcome.add_done_callback(lambda _: news.put(None))
        while item := news.get():
            result, ended = item
            if ended.set_running_or_notify_cancel():  # else a later version has taken its place
                yield result
                ended.set_result("")
        outcome.result()


@contextmanager
def _in_background(coroutine: Coroutine[Any, Any, T]) -> Iterator[Future[T]]:
    """It is cancelled when the block ends, as by Ctrl-C."""
    outcome: Future[T] = Future()
    loop = asyncio.new_event_loop()
    task = loop.create_task(coroutine)

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: loop):
                result = loop.run_until_complete(task)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)

    threading.Thread(target=run, name="sncpeer-loop", daemon=True).start()
    try:
        yield outcome
    finally:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(task.cancel)
        wait([outcome], _STOP_SECONDS)
