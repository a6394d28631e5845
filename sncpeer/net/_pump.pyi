# Threads that move bytes between buffers and TLS sockets, without the GIL. The C code is in pump/.
from collections.abc import Callable

READ: int
WRITE: int

def context(key_and_certificate: bytes, /) -> object: ...

class Pump:
    def __init__(self, threads: int, /) -> None: ...
    def fileno(self) -> int:
        """Readable until `collect` has returned None."""
    def collect(self) -> tuple[Stream, int, OSError | None] | None:
        """A stream, which of READ and WRITE it has finished, and why it has failed if it has."""

class Stream:
    def __init__(
        self,
        pump: Pump,
        fd: int,
        identity: object | Callable[[bytes], object | None],
        server_name: str | None,
        /,
    ) -> None:
        """A dialler gives a context. The other side gives a way to find one by the server name."""
    def handshake(self) -> int:
        """One step. Returns 0 when done, or READ or WRITE for what to wait for on the socket."""
    def read(self, into: memoryview, /) -> bool:
        """Fill the buffer. True if that is done already; otherwise an event will say so."""
    def write(self, parts: list[bytes | memoryview], unsent: int, /) -> bool:
        """True if it was one short part, and the kernel has it already.

        Otherwise an event says when the kernel has fewer than `unsent` bytes left to send.
        """
    def await_write(self) -> bool:
        """Have that event make the pump readable, which it does not otherwise do.

        False if it is there to be collected already.
        """
    def received(self) -> int: ...
    def close(self) -> None:
        """On return, no thread uses its buffers or its socket."""
