import asyncio
import shutil
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

# It has a space, a plus and a percent sign, which careless quoting gets wrong.
KEY = b" +%&\0\xff" + bytes(range(1, 15))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(*coroutines):
    """Run ways of discovery, each of which must last until it is cancelled."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        for task in tasks:
            with suppress(asyncio.CancelledError):
                await task
    assert all(task.cancelled() for task in tasks)


def need_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 on loopback")


def in_namespace(setup, function, *arguments):
    """Run a test module's function in a network of its own, laid out by shell commands."""
    namespace = ["unshare", "--map-root-user", "--net", "sh", "-ec"]
    setup = f'PATH="$PATH:/usr/sbin:/sbin"; ip link set lo up\n{setup}'
    if not shutil.which("unshare"):
        pytest.skip("network namespaces need Linux's unshare")
    if refusal := subprocess.run([*namespace, setup], capture_output=True, text=True).stderr:
        pytest.skip(f"cannot lay out a network namespace: {refusal.strip()}")
    command = [*namespace, f'{setup}\nexec "$@"', "sh", *python_calling(function, *arguments)]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def python_calling(function, *arguments):
    call = f"import {function.__module__} as m; m.{function.__name__}(*{arguments!r})"
    return [sys.executable, "-c", call]
