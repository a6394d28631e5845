"""From a URL to its swarm: by the source's own word, or else by that of a peer."""

import asyncio
import logging
import math
from contextlib import AsyncExitStack, suppress

from sncpeer import limits
from sncpeer.errors import SncpeerError, UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.tasks import in_thread, running
from sncpeer.node.transfer.progress import REPORT_SECONDS, OnProgress, Progress
from sncpeer.node.transfer.session import Session
from sncpeer.node.transfer.source_access import SourceAccess, expects_company
from sncpeer.protocol.address import Address
from sncpeer.protocol.keys import url_secret
from sncpeer.protocol.manifest import DIGEST_BYTES, Manifest
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.remote.remote import Missing, OutOfReach
from sncpeer.storage.state.home import user_key

log = logging.getLogger("sncpeer")
_RETRY_SECONDS = 10.0


class _Inquiry(Session):
    """It links to nobody, and only hears what content the others have."""

    def __init__(self, host: Host, secret: bytes) -> None:
        super().__init__(host, SwarmId(bytes(DIGEST_BYTES), 1, secret), None, visitor=True)
        self._content = b""
        self.answer: SwarmId | None = None

    def _met_other_content(self, content: bytes, addresses: tuple[Address, ...]) -> None:
        digest, size = content[:DIGEST_BYTES], int.from_bytes(content[DIGEST_BYTES:])
        with suppress(UsageError):
            self.answer = self.answer or SwarmId(digest, size, self.swarm_id.secret, addresses)


async def find_swarm(
    host: Host, access: SourceAccess, timeout: float | None, report: OnProgress
) -> tuple[SwarmId, Manifest | None]:
    """Without a manifest, `access.failure` says why the source could not give one."""
    name = "\0".join([access.url.name, *access.only])
    secret, now = url_secret(await in_thread(user_key), name), host.clock.now
    has_company, began = expects_company(host.options), now()
    inquiry: _Inquiry | None = None
    async with AsyncExitStack() as stack:
        pinning = await stack.enter_async_context(running(_keep_pinning(access, has_company)))
        while not (await asyncio.wait([pinning], timeout=REPORT_SECONDS))[0]:
            report(connecting(access))
            failure, seconds, remote = access.failure, now() - began, access.remote
            # A source that is only slow may have a later version than the peers do.
            is_silent = remote and not remote.has_answered and seconds > 2 * limits.STALL_SECONDS
            if has_company and (failure or is_silent):
                if not inquiry:
                    await stack.enter_async_context(inquiry := _Inquiry(host, secret))
                if inquiry.answer:
                    access.failure = failure or _silence(access)
                    log.warning(f"{access.trouble}; taking the version that peers have")
                    return inquiry.answer, None
            patience = limits.STALL_SECONDS if isinstance(failure, Missing) else math.inf
            has_begun = remote and remote.saved_bytes
            if not has_begun and seconds > min(patience, timeout or math.inf):
                raise failure or _silence(access)
        manifest = pinning.result()
    return SwarmId(manifest.digest, len(manifest.encoded), secret), manifest


async def pin_reporting(access: SourceAccess, report: OnProgress) -> Manifest:
    async with running(access.pin()) as pinning:
        while not (await asyncio.wait([pinning], timeout=REPORT_SECONDS))[0]:
            report(connecting(access))
        return pinning.result().manifest


def connecting(access: SourceAccess) -> Progress:
    saved = access.remote.saved_bytes if access.remote else 0
    phase = "fetching" if saved else "connecting"
    return Progress(
        phase=phase, name=access.url.shown * (not access.trouble), done=saved, stall=access.trouble
    )


def _silence(access: SourceAccess) -> SncpeerError:
    cause = access.trouble or f"cannot read {access.url.shown}: no answer"
    return OutOfReach(f"{cause}; check the URL and the network, or raise --timeout")


async def _keep_pinning(access: SourceAccess, has_company: bool) -> Manifest:
    while True:
        try:
            return (await access.pin()).manifest
        except (OutOfReach, Missing):
            if not has_company:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
