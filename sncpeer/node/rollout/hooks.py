"""Running the hook once each version is in place, while the peer serves on.

Only the version that is in place can have a hook running: the next one waits for `make_way`.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from sncpeer.errors import HookError
from sncpeer.node.rollout import shell
from sncpeer.node.tasks import Tasks, blocking, in_thread
from sncpeer.node.transfer.progress import Result, version_facts
from sncpeer.storage.state.receipts import Receipts
from sncpeer.text import printable

log = logging.getLogger("sncpeer")
RUNNING = "running"
_PATIENCE_SECONDS = 10.0  # for a hook, once the next version is ready; that may be a rollback

Hook = str | Callable[[Result], Awaitable[str]]  # a command; or a function, which says what failed


def has_failed(state: str) -> bool:
    return state not in ("", RUNNING)


class Hooks:
    def __init__(
        self, hook: Hook, seconds: float, receipts: Receipts, tell: Callable[[str], None]
    ) -> None:
        """A command is stopped after `seconds`. `tell` hears how the latest hook stands."""
        self._hook, self._seconds = hook, seconds
        self._receipts, self._tell = receipts, tell
        self._tasks = Tasks(lambda error: log.error("the hook could not be run", exc_info=error))
        self._task: asyncio.Task[None] | None = None
        self._failure = ""  # of the latest

    @property
    def is_running(self) -> bool:
        return self._task is not None and not self._task.done()

    def start(self, result: Result, digest: bytes) -> None:
        self._failure = "was stopped"  # unless it gets to its end
        self._tell(RUNNING)
        self._task = self._tasks.start(self._run(result, digest))

    async def make_way(self) -> None:
        """A function's work cannot be stopped as a command's can, so it is given all its time."""
        if self._task:
            is_command = isinstance(self._hook, str)
            patience = _PATIENCE_SECONDS if is_command else self._seconds
            await asyncio.wait([self._task], timeout=patience)
            if self.is_running and not is_command:
                log.warning(
                    f"the next version has waited {patience:g} s, and now replaces this one"
                )
            await self.stop()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def finish(self) -> None:
        if self._task:
            await asyncio.wait([self._task])
        if self._failure:
            raise hook_error(self._failure)

    async def _run(self, result: Result, digest: bytes) -> None:
        facts = {"path": printable(result.path)} | version_facts(result)
        try:
            if isinstance(self._hook, str):
                job = partial(shell.execute, self._hook, _variables(result, digest), self._seconds)
                failure = await blocking(job, lambda *_: None, None)
            else:
                failure = await self._hook(result)
            if not failure:
                await in_thread(partial(self._receipts.hook_succeeded, result.path, digest))
            self._failure = failure
        finally:
            if self._failure and isinstance(self._hook, str):
                log.warning(f"the hook {self._failure}", extra=facts)
            self._tell(self._failure)


def hook_error(failure: str) -> HookError:
    return HookError(
        f"the result is in place, but its hook {failure}; mend that, and run the same command again"
    )


def _variables(result: Result, digest: bytes) -> dict[str, str]:
    return {
        "SNCPEER_PATH": str(result.path),
        "SNCPEER_BYTES": str(result.bytes),
        "SNCPEER_DIGEST": digest.hex(),
        "SNCPEER_VERSION": str(result.version),
        "SNCPEER_CHANNEL": result.channel,
        "SNCPEER_LABEL": result.label,
        "SNCPEER_PUBLISHED": result.published,
    }
