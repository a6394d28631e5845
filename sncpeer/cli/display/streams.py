"""Standard output and error that can neither block nor fail a command.

What is written goes into a queue, from which a thread of its own feeds the descriptor.
"""

import io
import os
import select
import signal
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any, TextIO

from sncpeer.limits import KIB, MIB

PATIENCE_SECONDS = 2.0  # for a stream that takes nothing, once the command has ended
_ORDER_SECONDS = 0.5
_QUEUE_BYTES = MIB
_WRITE_BYTES = 4 * KIB  # at once, so that a slow reader can be told from a stuck one


class QueuedOutput:
    def __init__(self, descriptor: int, after: "QueuedOutput | None" = None) -> None:
        self.descriptor = descriptor
        self._after = after  # goes first if it is quick about it, so that a merged log reads well
        self.error: OSError | None = None  # of the latest write that failed
        self.dropped = 0  # writes
        self.has_results = False
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._moved_at = 0.0
        self._changed = threading.Condition()
        threading.Thread(target=self._feed, name="sncpeer-output", daemon=True).start()

    @property
    def has_room(self) -> bool:
        return self._queued_bytes <= _QUEUE_BYTES

    def put(self, data: bytes, droppable: bool) -> None:
        with self._changed:
            if droppable and not self.has_room:
                self.dropped += 1
                return
            if not self._queued_bytes:
                self._moved_at = time.monotonic()
            self.has_results |= not droppable
            self._queue.append(data)
            self._queued_bytes += len(data)
            self._changed.notify_all()

    def drain(self, patience: float | None) -> bool:
        """Wait until all is written, or nothing has been for so long."""
        with self._changed:
            while self._queued_bytes:
                left = None if patience is None else self._moved_at + patience - time.monotonic()
                if left is not None and left <= 0:
                    return False
                self._changed.wait(left)
        return True

    def _pause_for_queue(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._queued_bytes, _ORDER_SECONDS)

    def _feed(self) -> None:
        # With `stty tostop`, a background job's write would otherwise stop the whole process.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                data = memoryview(b"".join(self._queue))
                self._queue.clear()
            if self._after:
                self._after._pause_for_queue()
            while data:
                count = self._write(data)
                data = data[count:]
                with self._changed:
                    self._queued_bytes -= count
                    self._moved_at = time.monotonic()
                    self._changed.notify_all()

    def _write(self, data: memoryview) -> int:
        while True:
            try:
                return os.write(self.descriptor, data[:_WRITE_BYTES])
            except BlockingIOError:  # another process on the same pipe made it so
                select.select([], [self.descriptor], [])
            except OSError as error:
                self.error = error
                return len(data)


class _QueueWriter(io.RawIOBase):
    def __init__(self, queue: QueuedOutput, droppable: bool) -> None:
        self.queue = queue
        self._droppable = droppable
        self._is_terminal = os.isatty(queue.descriptor)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return self.queue.descriptor

    def write(self, data: Any) -> int:
        if data:
            self.queue.put(bytes(data), self._droppable)
        return len(data)


out: QueuedOutput | None = None
err: QueuedOutput | None = None


def install() -> None:
    """Put queues in the place of both streams. Only what is for people may be dropped."""
    global out, err
    # A file opened later would take a closed stream's number, and then be written to as that.
    with suppress(OSError):
        while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
            pass
        os.close(spare)
    if sys.stdout is not sys.__stdout__ or sys.stderr is not sys.__stderr__:
        return  # a program that calls `main` has its own plans for them
    err = QueuedOutput(2)
    # On one terminal or pipe, the two must keep their order.
    out = err if os.path.sameopenfile(1, 2) else QueuedOutput(1, after=err)
    sys.stdout = _text(_QueueWriter(out, droppable=False), sys.stdout)
    sys.stderr = _text(_QueueWriter(err, droppable=True), sys.stderr)


def _text(writer: Any, old: TextIO | None) -> TextIO:
    encoding = old.encoding if old else "utf-8"
    return io.TextIOWrapper(writer, encoding, "backslashreplace", write_through=True)
