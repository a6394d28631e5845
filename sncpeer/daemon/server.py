"""A small server for short exchanges: bounded clients, each closed whatever happens."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from sncpeer import limits
from sncpeer.node.tasks import Tasks

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
log = logging.getLogger("sncpeer.daemon")


@asynccontextmanager
async def serving(listener: socket.socket, handle: Handler) -> AsyncIterator[None]:
    def failed(error: BaseException) -> None:
        if not isinstance(error, OSError):  # a client that leaves, or is too slow
            log.error("a request failed", exc_info=error)

    async def exchange(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await handle(reader, writer)
        writer.close()
        async with asyncio.timeout(limits.CLIENT_SECONDS):
            await writer.wait_closed()

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(tasks) >= limits.MAX_CLIENTS:
            writer.transport.abort()
        else:
            tasks.start(exchange(reader, writer)).add_done_callback(
                lambda _: writer.transport.abort()
            )

    tasks = Tasks(failed)
    start = asyncio.start_unix_server if listener.family == socket.AF_UNIX else asyncio.start_server
    server = await start(connected, sock=listener, limit=limits.MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        await tasks.stop()
