"""Real `sncpeer` processes for tests. Each is stopped by its own handle when its test ends."""

import hashlib
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from tests.forks import Fork, can_fork

ROOT = Path(__file__).parent.parent
LOOPBACK = ("--listen", "127.0.0.1:0")
SMALL_CODE = "chunked:k=32,d=8+bridge:size=16,count=2"  # segments of 2 MiB


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def make_file(path, size, seed=0):
    path.write_bytes(random.Random(seed).randbytes(size))
    return path


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def tree(root):
    """All that a transfer must keep of a folder."""
    return {
        os.fsencode(path.relative_to(root)): (
            None if path.is_dir() else (digest(path), bool(path.stat().st_mode & 0o100))
        )
        for path in root.rglob("*")
    }


def attributes(root):
    """All that an archive must keep of a folder."""
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        what = os.readlink(path) if path.is_symlink() else path.is_dir() or digest(path)
        links = path.is_dir() or status.st_nlink
        found[str(path.relative_to(root))] = what, status.st_mode, status.st_mtime_ns, links
    return found


def free_port():
    """A port below the range that the kernel hands out, so that no dial takes it meanwhile."""
    while True:
        port = random.SystemRandom().randrange(10000, 30000)
        with socket.socket() as sock:
            try:
                sock.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


class Process:
    def __init__(self, command, stem, env, cwd, stdin, fork):
        streams = [stem.with_suffix(end) for end in (".in", ".out", ".err")]
        for path, data in zip(streams, (stdin, b"", b""), strict=True):
            path.write_bytes(data)
        given, self._out, self._err = streams
        if fork:
            self.popen = Fork(command[3:], streams, env, cwd)
            return
        with open(given, "rb") as given, open(self._out, "wb") as out, open(self._err, "wb") as err:
            self.popen = subprocess.Popen(
                command, stdin=given, stdout=out, stderr=err, env=env, cwd=cwd
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def line(self):
        """The first line of stdout, once it is there."""
        wait_for(lambda: "\n" in self.out or self.popen.poll() is not None)
        assert "\n" in self.out, self.err
        return self.out.partition("\n")[0]

    def result(self):
        return json.loads(self.line())

    def results(self, count):
        """The first so many objects on stdout, once they are there."""
        wait_for(lambda: self.out.count("\n") >= count or self.popen.poll() is not None)
        assert self.out.count("\n") >= count, self.err
        return list(map(json.loads, self.out.splitlines()))

    def says(self, text):
        wait_for(lambda: text in self.err or self.popen.poll() is not None)
        assert text in self.err, self.err

    def wait(self, code=0, seconds=90):
        assert self.popen.wait(seconds) == code, self.err
        assert "Traceback" not in self.err, self.err
        return self

    def stop(self, number=signal.SIGTERM, code=0):
        self.popen.send_signal(number)
        return self.wait(code)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def fails(self, code, *words):
        """It ends with this code, nothing on stdout, and one line of error with these words."""
        self.wait(code)
        (line,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert self.out == ""
        assert self.err.endswith(line + "\n")
        assert all(word in line for word in words), line
        return line

    def status(self, field):
        """A figure from /proc, in kB."""
        lines = Path(f"/proc/{self.popen.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field + ":"))

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.popen.pid}/fd"))


class Processes:
    def __init__(self, folder):
        self.folder = folder
        self.logs = folder / "logs"
        self.logs.mkdir()
        self.started = []

    def __call__(self, *arguments, env=None, cwd=None, stdin=b"", before=(), rogue=()):
        module = ["tests.rogues", *rogue] if rogue else ["sncpeer"]
        command = [*before, sys.executable, "-m", *module, *arguments]
        fork = not (before or rogue) and can_fork(env or {})
        env = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
        stem, command = self.logs / str(len(self.started)), list(map(str, command))
        self.started.append(Process(command, stem, env, cwd or self.folder, stdin, fork))
        return self.started[-1]

    def seed(self, path, *arguments, code=SMALL_CODE, **options):
        """Start a seeder, and return it with its id."""
        listen = () if "--listen" in arguments else LOOPBACK
        coded = ("--code", code) if code else ()
        process = self("seed", path, *listen, *coded, *arguments, **options)
        return process, process.line()

    def fetch(self, swarm_id, output, *arguments, **options):
        listen = () if "--listen" in arguments else LOOPBACK
        return self("fetch", swarm_id, "-o", output, "--json", *listen, *arguments, **options)

    def look(self, command, swarm_id, *arguments, **options):
        return self(command, swarm_id, *LOOPBACK, *arguments, **options)

    def deliver(self, swarm_id, path, *arguments, **options):
        return self.look("fetch", swarm_id, "--as", path, "--json", *arguments, **options)

    def close(self):
        for process in self.started:
            process.kill()
