"""The Python API, in the caller's own (standard) event loop."""

import asyncio
import gc
import logging
import math
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import pytest

import sncpeer
from sncpeer import limits
from sncpeer.protocol.address import Address
from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.download import Download
from sncpeer.swarm.window import Window
from tests.processes import ROOT, SMALL_CODE, digest, free_port, make_file

LOCAL = sncpeer.Options(listen="127.0.0.1:0")
MIB = 1 << 20


def local(**options):
    return sncpeer.Options(listen="127.0.0.1:0", **options)


@pytest.fixture
def source(tmp_path):
    return make_file(tmp_path / "source", 5 * MIB + 1)


@pytest.mark.parametrize("schedule", ["balanced", "paper"])
@pytest.mark.parametrize(
    "code",
    [
        "dense:k=100",
        "chunked:k=96,d=32",
        "grid:rows=8,columns=16",
        "diagonal:k=128,d=16,L=13",
        "diagonal:k=128,d=16,L=24,theta=3",
        "random-layer:k=128,d=16,L=14",
        "diagonal:k=128,d=16,L=12+bridge:size=64,count=1",
    ],
)
def test_every_code_works_in_a_real_transfer(source, tmp_path, code, schedule):
    async def main():
        slow = local(schedule=schedule, upload_limit="20MB")
        async with sncpeer.seed(source, code=code, options=slow) as seeding:
            options = local(schedule=schedule)
            copies = [tmp_path / name for name in "abc"]
            return await asyncio.gather(
                *(sncpeer.fetch(seeding.id, copy, options=options) for copy in copies)
            )

    for result in asyncio.run(main()):
        assert digest(result.path) == digest(source)


@pytest.mark.parametrize(("size", "code"), [(0, None), (MIB, "dense:k=2048")])
def test_no_segments_at_all_and_classes_longer_than_a_frame(tmp_path, size, code):
    source = make_file(tmp_path / "source", size)

    async def main():
        async with sncpeer.seed(source, code=code, options=LOCAL) as seeding:
            copies = [tmp_path / name for name in ("abc" if size == 0 else "a")]
            options = local(peers=["[fe80::1%a..b]:1"])  # which fails before any packet is sent
            return await asyncio.gather(
                *(sncpeer.fetch(seeding.id, copy, options=options, timeout=20) for copy in copies)
            )

    assert {digest(result.path) for result in asyncio.run(main())} == {digest(source)}


def test_an_address_in_the_id_that_leads_back_to_us_does_not_hide_the_others(source, tmp_path):
    ours, theirs = (Address("127.0.0.1", free_port()) for _ in range(2))
    origin = sncpeer.Options(listen=str(theirs))

    async def main():
        async with sncpeer.seed(source, options=origin) as seeding:
            text = replace(SwarmId.parse(seeding.id), addresses=(ours, theirs)).encode()
            options = sncpeer.Options(listen=str(ours))
            await sncpeer.fetch(text, tmp_path / "copy", options=options, timeout=20)

    asyncio.run(main())
    assert digest(tmp_path / "copy") == digest(source)


def test_progress_moves_with_rank_before_anything_decodes(source, tmp_path):
    seen = []

    def watch(progress):
        seen.append(progress)

    async def main():
        options = local(schedule="paper", upload_limit="4MB")
        async with sncpeer.seed(source, code="dense:k=256", options=options) as seeding:
            await sncpeer.fetch(seeding.id, tmp_path / "copy", options=LOCAL, on_progress=watch)

    asyncio.run(main())
    done = [progress.done for progress in seen if progress.phase == "fetching"]
    assert done == sorted(done)
    assert any(0 < each < 5 * MIB for each in done)
    assert seen[0].phase == "connecting"


def test_cancelling_in_any_phase_leaks_nothing_and_the_fetch_resumes(source, tmp_path):
    async def main():
        async with sncpeer.seed(
            source, code=SMALL_CODE, options=local(upload_limit="5MB")
        ) as seeding:
            for phase in ("connecting", "checking", "fetching", "serving"):

                def cancel(progress, phase=phase):
                    if progress.phase == phase and (phase != "fetching" or progress.done > 3 * MIB):
                        asyncio.current_task().cancel()

                copy = tmp_path / "copy"
                task = asyncio.create_task(
                    sncpeer.fetch(
                        seeding.id,
                        copy,
                        options=LOCAL,
                        linger=math.inf,
                        on_progress=cancel,
                        on_complete=results.append,
                    )
                )
                with pytest.raises(asyncio.CancelledError):
                    await task
        assert asyncio.all_tasks() == {asyncio.current_task()}

    results = []
    gc.collect()
    descriptors = len(os.listdir("/dev/fd"))
    asyncio.run(main())
    assert len(os.listdir("/dev/fd")) <= descriptors
    (result,) = results
    assert result.received_bytes < 4 * MIB
    assert digest(result.path) == digest(source)


def test_a_failure_while_seeding_reaches_the_caller(source, tmp_path):
    async def main():
        async with sncpeer.seed(source, options=LOCAL) as seeding:
            source.write_bytes(b"other")
            with pytest.raises(sncpeer.NetworkError):
                await sncpeer.fetch(seeding.id, tmp_path / "copy", timeout=1, options=LOCAL)

    with pytest.raises(sncpeer.IntegrityError, match="source"):
        asyncio.run(main())


@pytest.mark.parametrize(
    "wrong",
    [
        {"listen": "x:y"},
        {"peers": "a:1"},
        {"upload_limit": 0},
        {"schedule": "x"},
        {"trackers": ["x"]},
    ],
)
def test_wrong_options_are_refused_at_once(wrong):
    with pytest.raises(sncpeer.UsageError):
        sncpeer.Options(**wrong)


def test_a_stuck_disk_holds_up_nobody_else_and_takes_in_only_a_window(tmp_path, monkeypatch):
    source = make_file(tmp_path / "source", 24 * MIB)
    unstuck, write, seen = threading.Event(), Download.write_blocks, []

    def stick(download, *arguments):
        if download.path.name == "stuck":
            assert unstuck.wait(120)
        write(download, *arguments)

    monkeypatch.setattr(Download, "write_blocks", stick)
    # Otherwise the window would grow with the measured round trip, which a busy machine lengthens.
    monkeypatch.setattr(Window, "cover", lambda *_: None)

    async def main():
        async with sncpeer.seed(source, code=SMALL_CODE, options=LOCAL) as seeding:
            stuck = asyncio.create_task(
                sncpeer.fetch(
                    seeding.id, tmp_path / "stuck", options=LOCAL, on_progress=seen.append
                )
            )
            try:
                await sncpeer.fetch(seeding.id, tmp_path / "free", options=LOCAL, linger=0)
                while not (seen and "disk does not answer" in seen[-1].stall):
                    await asyncio.sleep(0.05)
                assert 0 < seen[-1].done <= (limits.WINDOW + 1) * 2 * MIB
            finally:
                unstuck.set()
            await stuck

    asyncio.run(main())
    assert digest(tmp_path / "stuck") == digest(tmp_path / "free") == digest(source)


@pytest.mark.parametrize("side", ["upload_limit", "download_limit"])
def test_a_rate_limit_is_never_exceeded(source, tmp_path, side):
    async def main():
        limited = local(**{side: "4MB"})
        sides = (limited, LOCAL) if side == "upload_limit" else (LOCAL, limited)
        async with sncpeer.seed(source, options=sides[0]) as seeding:
            began = time.monotonic()
            await sncpeer.fetch(seeding.id, tmp_path / "copy", options=sides[1])
            return time.monotonic() - began

    assert asyncio.run(main()) > 0.93 * 5 * MIB / 4e6  # a busy machine can only make it longer


def test_importing_sets_up_no_logging_and_every_public_name_exists():
    script = (
        "import logging, sys, sncpeer; from sncpeer import *;"
        "assert not logging.getLogger().handlers and not logging.getLogger('sncpeer').handlers;"
        "assert not {'structlog', 'uvloop', 'galois'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    errors = [getattr(sncpeer, name) for name in sncpeer.__all__ if name.endswith("Error")]
    assert all(issubclass(error, sncpeer.SncpeerError) for error in errors)


def test_the_secret_never_reaches_the_log(source, tmp_path, caplog):
    async def main():
        async with sncpeer.seed(source, options=LOCAL) as seeding:
            await sncpeer.fetch(seeding.id, tmp_path / "copy", options=LOCAL)
            return seeding.id

    with caplog.at_level(logging.DEBUG, "sncpeer"):
        swarm_id = asyncio.run(main())
    logged, secret = (
        repr([vars(record) for record in caplog.records]),
        SwarmId.parse(swarm_id).secret,
    )
    assert "link made" in logged
    assert not any(form in logged for form in (swarm_id, secret.hex(), repr(secret)[2:-1]))
