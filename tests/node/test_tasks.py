import asyncio
import threading
from concurrent.futures import Future
from functools import partial

import pytest

from sncpeer.node import tasks
from tests.processes import wait_for


def test_a_tasks_failure_does_not_take_the_place_of_its_owners_cancellation():
    async def fail():
        raise ValueError

    async def owner():
        ours = asyncio.current_task()
        async with tasks.running(fail()) as task:
            task.add_done_callback(lambda _: ours.cancel())
            await asyncio.sleep(60)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(owner())


def test_a_serial_thread_keeps_the_order_and_exists_only_while_there_is_work(monkeypatch):
    monkeypatch.setattr(tasks, "_IDLE_SECONDS", 0.001)
    thread, done = tasks.SerialThread("serial"), []
    for first in range(0, 500, 100):
        for number in range(first, first + 100):
            thread.submit(partial(done.append, number))
        thread.submit(partial((last := Future()).set_result, None))
        last.result(60)
        wait_for(lambda: "serial" not in [each.name for each in threading.enumerate()])
    assert done == list(range(500))
