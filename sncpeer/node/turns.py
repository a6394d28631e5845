"""Fetches of one content to one path take turns: one transfers, and the others verify its work."""

from dataclasses import replace

from sncpeer.errors import DiskError
from sncpeer.node.fetching import Fetch
from sncpeer.node.host import Host
from sncpeer.node.progress import REPORT_SECONDS, Progress, Result
from sncpeer.node.tasks import blocking
from sncpeer.storage.rival import Taken
from sncpeer.text import printable


async def fetch_in_turn(job: Fetch, host: Host) -> Result:
    while True:
        try:
            return await job.run(host)
        except Taken as taken:
            # Out of the swarm meanwhile, where we would only take up others' links.
            job.queued()
            await _wait(job, taken)
            job = replace(job, manifest=taken.manifest)


async def _wait(job: Fetch, taken: Taken) -> None:
    name, total = printable(taken.manifest.name), taken.manifest.layout.size
    cause = f"another fetch is writing {printable(taken.output)}"
    last_done, idle_reports = 0, 0

    def report(done: int, _: int) -> None:
        nonlocal last_done, idle_reports
        # Reports are counted, not seconds, so that time spent frozen is no time without progress.
        last_done, idle_reports = done, idle_reports + 1 if done == last_done else 0
        if job.timeout is not None and idle_reports * REPORT_SECONDS > job.timeout:
            raise DiskError(
                f"no progress for {job.timeout:g} s: {cause}; "
                "see to that one, or choose another output"
            )
        job.report(Progress(phase="queued", name=name, done=done, total=total, stall=cause))

    await blocking(taken.wait, report, REPORT_SECONDS)
