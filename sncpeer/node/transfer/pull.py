"""What a fetch does besides, for content that comes from a URL or has a digest to be checked.

It takes the files that are here already, reads its share from the source if it can, and checks each
file. Blocks' digests are only the word of the peers that read them, so a file that fails its check
is read from the source again.
"""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sncpeer import limits
from sncpeer.coding.memory import empty_rows
from sncpeer.errors import IntegrityError, SncpeerError, UsageError
from sncpeer.node.links.host import Host
from sncpeer.node.tasks import blocking, in_thread, running
from sncpeer.node.transfer import progress
from sncpeer.node.transfer.file_checks import CheckedWriter, Checks, mismatches
from sncpeer.node.transfer.progress import REPORT_SECONDS
from sncpeer.node.transfer.session import Session, claims_for
from sncpeer.node.transfer.source_access import SourceAccess, expects_company
from sncpeer.node.transfer.source_streams import BlockReader, SourceStreams
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.provenance import FileCheck, FileHasher
from sncpeer.remote.pinned import Pinned, needs_extra
from sncpeer.remote.remote import Changed, OutOfReach
from sncpeer.remote.url import HubUrl
from sncpeer.storage.blocks import BlockSink
from sncpeer.storage.read.content import OnBytes
from sncpeer.storage.reuse.whole_files import WholeFiles
from sncpeer.storage.state.digests import load_digests, save_digests
from sncpeer.storage.stream import BinaryWriter
from sncpeer.storage.write.destination import OutputOptions
from sncpeer.storage.write.hub_cache import HubCache
from sncpeer.storage.write.selection import Selection
from sncpeer.swarm.claims.table import Stage
from sncpeer.text import listed, printable

log = logging.getLogger("sncpeer")
_SAVE_SECONDS = 0.25
_ALONE_SECONDS = 1.5  # in which peers that are there will have been found
_MOST_TRIES = 3  # at a file, by a machine that cannot read the source


@dataclass(frozen=True)
class PullOptions:
    access: SourceAccess | None = None
    sha256: str = ""
    hf_cache: bool = False


class Mismatch(Exception):
    """A file has failed its check, and the fetch should begin again from what is on disk."""

    def __init__(self, pull: "Pull") -> None:
        self.pull = pull


class Pull:
    def __init__(self, host: Host, manifest: Manifest, options: PullOptions) -> None:
        self.manifest, self.claims = manifest, claims_for(host, manifest)
        self.reads_all = bool(options.access and options.access.reads_all)
        self._host, self._options, self._access = host, options, options.access
        self._checks: Checks = {}
        self._local: WholeFiles | None = None
        self._hub: HubCache | None = None
        self._writer: CheckedWriter | None = None
        self._streams: SourceStreams | None = None
        self._own: set[int] = set()  # blocks that we have read from the source ourselves
        self._bad: list[int] = []  # files
        self._tries = self._earlier_bytes = self._seen_bytes = 0

    @property
    def source_bytes(self) -> int:
        return self._earlier_bytes + (self._streams.read_bytes if self._streams else 0)

    # Before the transfer.

    def prepare(self, destination: OutputOptions, progress: OnBytes) -> OutputOptions:
        """Learn what can be known of the digests. Returns where the result goes. It blocks."""
        if self._options.hf_cache:
            self._hub = hub = self._hub_cache()
            hub.prepare()
            destination = replace(
                destination, path=hub.staging, exact=True, force=True, also_ours=(hub.blobs,)
            )
        if not self._local:
            self._choose_checks(destination)
            self._local = WholeFiles(load_digests(self.manifest), self._checks)
            if claims := self.claims:
                output = destination.path or Path()
                roots = [output, output / os.fsdecode(self.manifest.name), *destination.reuse]
                for block, digest in self._local.find(roots, progress):
                    claims.set_digest(block, digest)
        tree = self.manifest.tree
        files = (piece.entry for piece in tree.pieces(0, tree.total_bytes))
        is_comparable = not self.claims or all(entry in self._checks for entry in files)
        return replace(destination, is_comparable=is_comparable)

    def checked(self, writer: BinaryWriter, destination: OutputOptions) -> BinaryWriter:
        """It blocks."""
        self._choose_checks(destination)
        self._writer = CheckedWriter(writer)
        for entry, checks in self._checks.items():
            self._writer.hashers += [FileHasher(c, self.manifest.tree.size(entry)) for c in checks]
        return self._writer

    def _choose_checks(self, destination: OutputOptions) -> None:
        manifest, selection = self.manifest, Selection(self.manifest, destination.only)
        every = filter(manifest.tree.is_file, range(len(manifest.tree)))
        files = list(every if selection.is_all else selection.places)
        given = [f"sha256:{self._options.sha256}"] * bool(self._options.sha256)
        if given and len(files) != 1:
            raise UsageError(f"--sha256 is for one file, and this has {len(files)}; add --only")
        own = manifest.provenance.checks if manifest.provenance else [""] * len(manifest.tree)
        checks = {entry: list(filter(None, {own[entry], *given})) for entry in files}
        self._checks = {entry: each for entry, each in checks.items() if each}

    def _hub_cache(self) -> HubCache:
        with needs_extra("hf", "--hf-cache"):
            from sncpeer.remote.hub import cache_folder
        hub, url = HubCache(cache_folder(), self.manifest), self._access and self._access.url
        if isinstance(url, HubUrl) and hub.blobs.parent.name != url.cache_folder:
            raise IntegrityError(f"peers offer another repository than {url.shown}; check them")
        return hub

    # The transfer.

    @asynccontextmanager
    async def running(
        self, session: Session, sink: BlockSink, report: OnBytes
    ) -> AsyncIterator[None]:
        """The block should end once all is held. Raises unless all files then pass."""
        if self._access:
            session.source_trouble = partial(getattr, self._access, "trouble")
        is_waiting = False

        def checking(done: int, total: int) -> None:
            if is_waiting:
                report(done, total)

        assert session.peer is not None
        job = partial(mismatches, sink, session.peer.peek, self._unchecked(sink))
        try:
            async with (
                running(self._read(session, sink)) as reading,
                running(self._keep_saving()),
                running(blocking(job, checking, REPORT_SECONDS)) as checks,
            ):
                for task in (reading, checks):
                    task.add_done_callback(partial(_pass_failure, session))
                yield
                is_waiting, bad = True, await checks
        finally:
            if self._streams:
                self._streams.is_stopped = True
                self._own |= self._streams.supplied
                self._earlier_bytes, self._streams = self.source_bytes, None
            await self._save()
        if self._writer and not all(hasher.matches() for hasher in self._writer.hashers):
            bad = list(self._checks)
        await self._judge(bad, sink)

    def look(self, session: Session, timeout: float | None) -> None:
        """Call now and then. Raises once neither the source nor a peer will bring the rest."""
        if session.peer and self.source_bytes > self._seen_bytes:
            self._seen_bytes = self.source_bytes
            session.peer.arriving()
        if failure := self._access and self._access.failure:
            has_hope = expects_company(self._host.options) and not self.reads_all
            patience = timeout if isinstance(failure, OutOfReach) else limits.STALL_SECONDS
            if not has_hope or (patience and progress.is_timed_out(session, patience)):
                raise failure

    def _unchecked(self, sink: BlockSink) -> Checks:
        """A result that was there already has passed the source's checks before."""
        if sink.streams or (sink.finished and not self._options.sha256):
            return {}
        found = self._local.found if self._local and sink.finished else {}
        return {entry: checks for entry, checks in self._checks.items() if entry not in found}

    async def _read(self, session: Session, sink: BlockSink) -> None:
        access, peer = self._access, session.peer
        if not (access and peer and peer.reader) or peer.complete or access.failure:
            return
        began, reader = session.driver.now(), peer.reader

        def failed(error: BaseException) -> None:
            if not isinstance(error, SncpeerError):
                session.fail(error)
            elif not access.failure:
                access.failure = error
                reader.stop()
                session.driver.news.set()

        try:
            pinned = await self._pin(access)
        except SncpeerError as error:
            access.failure = error
            return
        if has_company := expects_company(self._host.options) and not self.reads_all:
            while not _has_met_all(session, session.driver.now() - began):  # noqa: ASYNC110
                await asyncio.sleep(REPORT_SECONDS / 5)
        self._streams = SourceStreams(pinned, self._local, peer, self._host.download, failed)
        reader.start(self._streams.read, has_company, self.reads_all)
        peer.act()

    async def _pin(self, access: SourceAccess) -> Pinned:
        """After a restart it is listed again, and may no longer be what we are fetching."""
        if (pinned := await access.pin()).manifest.digest != self.manifest.digest:
            raise Changed(access.url.shown)
        return pinned

    async def _keep_saving(self) -> None:
        while self.claims:
            await asyncio.sleep(_SAVE_SECONDS)
            await self._save()

    async def _save(self) -> None:
        if self.claims and (blocks := self.claims.unsaved):
            self.claims.unsaved = set()
            await in_thread(partial(save_digests, self.manifest, blocks))

    # When a file does not match.

    def _blocks(self, files: list[int]) -> list[int]:
        return sorted({block for each in files for block in self.manifest.blocks_of_file(each)})

    @property
    def _can_read(self) -> bool:
        return bool(self._access and not self._access.failure)

    async def _judge(self, bad: list[int], sink: BlockSink) -> None:
        if self._own.issuperset(self._blocks(bad)):  # the source's own bytes outrank a guess
            checks = self._checks
            bad = [e for e in bad if not all(FileCheck.parse(c).is_guess for c in checks[e])]
        if not bad:
            return
        self._bad, self._tries = bad, self._tries + 1
        theirs = [block for block in self._blocks(bad) if block not in self._own]
        readers = self.claims.readers_of(theirs) if self.claims else []
        may_try = theirs and self.claims and self._tries < _MOST_TRIES
        may_try = may_try and not (sink.streams or sink.finished)
        if self.claims and not (sink.finished or (may_try and self._can_read)):
            for block in self._blocks(bad):
                self.claims.set_digest(block, b"")
            await self._save()
        if may_try:
            await asyncio.sleep(0 if self._can_read else limits.STALL_SECONDS)
            raise Mismatch(self)
        tree = self.manifest.tree
        names = listed([printable(tree.path(entry) or tree.name(0)) for entry in bad])
        whose = "--sha256" if self._options.sha256 else "the source's own digest"
        if readers:
            who = listed(list(map(printable, readers)))
            raise IntegrityError(f"{names} does not match {whose}; check {who}, which read it")
        step = "check that digest" if self._options.sha256 else "try again, or tell its owner"
        raise IntegrityError(f"{names} does not match {whose}; {step}")

    async def mend(self, sink: BlockSink, report: OnBytes) -> None:
        """Read what others gave us of the bad files from the source, before any is served."""
        claims, layout = self.claims, self.manifest.layout
        if not (self._bad and claims and self._access and self._can_read):
            return
        blocks = [block for block in self._blocks(self._bad) if block not in self._own]
        pinned, culprits = await self._pin(self._access), set[str]()

        def count(size: int) -> None:
            self._earlier_bytes += size

        def job(progress: OnBytes) -> None:
            blank = partial(empty_rows, layout.code.block_size, layout.packet_bytes)
            for block, rows, digest in BlockReader(pinned, None, count).blocks(blocks, blank):
                progress(layout.span(block).start, layout.size)
                if digest != claims.digest(block):
                    culprits.update(map(printable, claims.readers_of([block])))
                    claims.set_digest(block, digest)
                    claims.set_claim(block, claims.next_claim(block, Stage.READ), 0)
                    sink.write_blocks(block, rows)
                self._own.add(block)

        await blocking(job, report, REPORT_SECONDS)
        for name in sorted(culprits):
            text = "a peer gave other bytes than the source has, and those were read again"
            log.warning(text, extra={"peer": name})

    # Afterwards.

    async def result_path(self, sink: BlockSink) -> Path:
        hub = self._hub
        return await in_thread(partial(hub.install, sink.selection.tree)) if hub else sink.path


def _has_met_all(session: Session, seconds: float) -> bool:
    """Whether we have heard the claims of the peers that are there, as far as we can tell."""
    assert session.peer is not None
    heard = [each.subscribed for each in session.peer.neighbours.values() if each.link.ready]
    is_quiet = all(heard) and not session.membership.dialling
    has_waited = seconds > (_ALONE_SECONDS / 4 if heard else _ALONE_SECONDS)
    return (is_quiet and has_waited) or seconds > limits.STALL_SECONDS + _ALONE_SECONDS


def _pass_failure(session: Session, task: "asyncio.Task[object]") -> None:
    if not task.cancelled() and (error := task.exception()):
        session.fail(error)
