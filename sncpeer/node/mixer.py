"""The arithmetic of outgoing packets, off the loop.

Mixing is bound by reading its inputs. So the mixes of one class that links choose in the same turn
of the loop, as they do when that class has just grown, are made together in one pass.
"""

import asyncio
from concurrent.futures import Executor
from functools import partial

from sncpeer.coding.burst import Burst
from sncpeer.swarm.holding.segment import Mix, compute

_Job = tuple[Mix, asyncio.Future[Burst]]


class Mixer:
    def __init__(self, workers: Executor) -> None:
        self._loop = asyncio.get_running_loop()
        self._workers = workers
        self._batches: dict[int, list[_Job]] = {}

    def mix(self, mix: Mix) -> asyncio.Future[Burst]:
        if not self._batches:
            self._loop.call_soon(self._start)
        made = self._loop.create_future()
        self._batches.setdefault(id(mix.inputs), []).append((mix, made))
        return made

    def _start(self) -> None:
        batches, self._batches = self._batches, {}
        for batch in batches.values():
            if mixes := [job for job in batch if not job[1].cancelled()]:
                running = self._loop.run_in_executor(self._workers, compute, [m for m, _ in mixes])
                running.add_done_callback(partial(_hand_out, [made for _, made in mixes]))


def _hand_out(waiting: list[asyncio.Future[Burst]], running: asyncio.Future[list[Burst]]) -> None:
    error = None if running.cancelled() else running.exception()
    for place, made in enumerate(waiting):
        if made.done() or running.cancelled():
            made.cancel()
        elif error:
            made.set_exception(error)
        else:
            made.set_result(running.result()[place])
