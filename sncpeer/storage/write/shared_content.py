"""Sharing open content among threads, so that it is never closed under one of them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sncpeer.storage.read.content import Content


class SharedContent:
    def __init__(self) -> None:
        self.content: Content | None = None
        self._borrowers = 0
        self._closing = False
        self._changed = threading.Condition()

    @contextmanager
    def borrowed(self) -> Iterator[Content | None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._closing)
            self._borrowers += 1
        try:
            yield self.content
        finally:
            with self._changed:
                self._borrowers -= 1
                self._changed.notify_all()

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Close the content once it is back. Borrowers wait until the block ends."""
        with self._changed:
            self._closing = True
            self._changed.wait_for(lambda: not self._borrowers)
        try:
            content, self.content = self.content, None
            if content:
                content.close()
            yield
        finally:
            with self._changed:
                self._closing = False
                self._changed.notify_all()
