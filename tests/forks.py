"""Importing `sncpeer` takes a second, so most tests fork it from a process that has done so."""

import multiprocessing
import os
import subprocess
import sys

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [__name__, "sncpeer.api", "sncpeer.cli", "sncpeer.daemon.service", "structlog", "uvloop"]
)
# These must be there when the interpreter starts or the package is imported.
_EARLY = ("PYTHON", "LD_", "LC_", "LANG", "RESOLV_", "SNCPEER_KERNEL")


def can_fork(env):
    """Whether a fork would heed these variables."""
    return sys.platform == "linux" and not any(name.startswith(_EARLY) for name in env)


class Fork:
    """As much of `subprocess.Popen` as the tests use. The three streams are files."""

    def __init__(self, arguments, streams, env, cwd):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads do not survive a fork
        self._process = _SERVER.Process(target=_main, args=(arguments, streams, env, cwd))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("sncpeer", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _main(arguments, streams, env, cwd):
    from sncpeer.cli import main

    for number, path in enumerate(streams):
        descriptor = os.open(path, os.O_WRONLY if number else os.O_RDONLY)
        os.dup2(descriptor, number)
        if descriptor != number:
            os.close(descriptor)
    sys.stdin = os.fdopen(0, closefd=False)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    main(arguments)
