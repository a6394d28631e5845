"""File systems that lack something: a warning or an early refusal, never a failure at the end."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from sncpeer.errors import DiskError
from sncpeer.storage import system
from tests.processes import ROOT
from tests.storage.helpers import DATA, FOLDER, fetch, make, opened, read, seed, store, update

PRELUDE = """
import subprocess, sys
from tests.storage.helpers import *
from sncpeer.errors import DiskError
model, out = map(Path, sys.argv[1:])
source = seed(model)
def shell(command): subprocess.run(command, shell=True, check=True, cwd=out)
def attempt(action, *arguments):
    try: action(source, *arguments)
    except DiskError as error: print(error)
"""
NAMESPACE = "unshare", "--map-root-user", "--mount"
files_only = pytest.mark.parametrize("content", [DATA], ids=["file"])
folders_only = pytest.mark.parametrize("content", [FOLDER], ids=["folder"])


def python(script, source, place, env=None, before=()):
    command = [*before, sys.executable, "-c", PRELUDE + script, source.path, place]
    env = os.environ | (env or {})
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def mounting(mounts, script, source, place):
    probe = [*NAMESPACE, "sh", "-ec", mounts]
    if not shutil.which("unshare") or subprocess.run(probe, cwd=place).returncode:
        pytest.skip("these mounts are not permitted here")
    return python(f"shell({mounts!r})\n{script}", source, place, before=NAMESPACE).stdout


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP])
def test_no_sync_costs_one_warning(shim, source, content, place, code):
    script = "fetch(source, out / 'a'); fetch(source, out / 'b')"
    (warning,) = python(script, source, place, shim(place, fsync=code)).stderr.splitlines()
    assert "cannot sync" in warning
    assert read(place) == {"a": content, "b": content}


@pytest.mark.parametrize("call", ["fsync", "close"])
def test_a_failed_sync_or_close_is_an_error(shim, source, place, call):
    result = python("attempt(fetch, out)", source, place, shim(place, **{call: errno.EIO}))
    assert "Input/output error" in result.stdout
    assert not (place / "model").exists()


def test_nfs_and_ceph_without_locks_leave_just_the_copy(shim, source, content, place):
    env = shim(place, nfs=1, ceph=1, flock=errno.ENOLCK)
    assert python("fetch(source, out)", source, place, env).stderr == ""
    assert read(place) == {"model": content}


def test_a_bucket_uploads_no_file_before_its_last_write(shim, source, place, tmp_path):
    script = """with opened(source, out) as download:
        for index in range(source.manifest.layout.segments):
            store(source, download, [index])
            read_segment(download, index)
        print(Path(os.environ["SHIM_CLOSES"]).read_text("latin-1"))
    """
    env = shim(place, closes=make(tmp_path / "closes", b""))
    closed = python(script, source, place, env).stdout
    assert not [line for line in closed.split("\n") if "/v2-" in line and is_big(source, line)]
    assert any(is_big(source, line) for line in (tmp_path / "closes").read_text("latin-1").split())


def is_big(source, path):
    return path.endswith("/big") if source.manifest.is_folder else "/v2-" in path


OVERLAY = """mkdir -p lower/model upper work merged; echo old >lower/model/x; echo old >lower/file
mount -t tmpfs tmpfs upper; mkdir upper/u upper/w
mount -t overlay -o userxattr,lowerdir=lower,upperdir=upper/u,workdir=upper/w overlay merged"""


@folders_only
def test_on_an_overlay_only_a_lower_folder_is_refused(source, place):
    script = """
attempt(opened, out / "merged", True)
assert read(out / "merged") == {"model": {"x": b"old\\n"}, "file": b"old\\n"}
shell("rm -r merged/model; mkdir merged/model; touch merged/model/y")
fetch(source, out / "merged", True), fetch(source, out / "merged/file", True)
assert read(out / "merged") == {"model": FOLDER, "file": FOLDER}
"""
    assert "lower layer" in mounting(OVERLAY, script, source, place)


@pytest.mark.parametrize(
    ("content", "point"), [(DATA, "model"), (FOLDER, "model"), (FOLDER, "model/in")], ids="fdi"
)
def test_a_bind_mount_at_or_in_the_output_is_refused_at_once(source, content, place, point):
    mine = b"mine" if content is DATA else {"in": {"precious": b"mine"}}
    make(place / "model", mine), make(place / "mine", mine)
    script = "attempt(opened, out, True)"
    assert "is a mount point" in mounting(f"mount --bind mine {point}", script, source, place)
    assert read(place) == {"model": mine, "mine": mine}


def test_an_old_partial_is_taken_over_on_a_disk_with_no_room_for_two(tmp_path, place):
    source = seed(make(tmp_path / "model", DATA * 90))
    script = """
(out / "model.sncpart").mkdir()
make(out / "model.sncpart/v1", read(model))
with opened(source, out) as download:
    print(all(download.held))
"""
    assert mounting(f"mount -t tmpfs -o size=80m tmpfs {place}", script, source, place) == "True\n"


@pytest.mark.parametrize(("kernel", "trusted"), [("5.7.19-generic", False), ("5.10.0", True)])
def test_an_old_kernels_syncfs_is_not_believed(tmp_path, place, monkeypatch, kernel, trusted):
    def failing(_):
        raise OSError(errno.EIO, "Input/output error")

    source = seed(make(tmp_path / "model", {str(i): b"x" for i in range(100)}))
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(["", "", kernel, "", ""]))
    monkeypatch.setattr(os, "fsync", failing)
    if trusted and sys.platform == "linux":
        assert read(fetch(source, place)) == read(source.path)
    else:
        with pytest.raises(DiskError, match="cannot sync"):
            fetch(source, place)


@files_only
def test_macos_empties_the_drives_cache_before_the_rename(source, place, monkeypatch):
    named = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *_: named.append((place / "model").exists()))
    fetch(source, place)
    assert named == [False, True]


def test_what_an_overtaken_update_has_filled_the_disk_with_is_freed(tmp_path, place):
    source = seed(make(tmp_path / "model", {"sub": {"a": DATA}}))
    script = f"""
stale = out / "model.sncpart/v2-{"0" * 64}-{"0" * 16}"
stale.mkdir(parents=True)
shell(f"! cat /dev/zero >{{stale}}/filler")
print(read(fetch(source, out)) == read(model))
"""
    assert mounting(f"mount -t tmpfs -o size=2m tmpfs {place}", script, source, place) == "True\n"


@pytest.mark.parametrize("code", [errno.EMFILE, errno.ENOTSUP])
def test_a_result_that_could_not_be_renamed_is_refused_at_once(source, place, monkeypatch, code):
    def rename(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(DiskError, match=r"cannot be put in place.*--rename-dir-limit"):
        opened(source, place)
    assert read(place) == {}


@files_only
def test_mountpoint_for_s3_is_refused_at_once(source, place):
    mount = f"mount -t tmpfs mountpoint-s3 {place}"
    assert "Mountpoint for S3" in mounting(mount, "attempt(opened, out)", source, place)


def test_zeros_are_written_without_asking_where_the_holes_are(tmp_path, place, monkeypatch):
    source = seed(make(tmp_path / "image", (b"x" + bytes(30_000)) * 40))
    with opened(source, place) as download:
        monkeypatch.setattr(os, "lseek", None)
        store(source, download)
        download.finish()
    assert read(place / "image") == read(source.path)
    assert (place / "image").stat().st_blocks * 512 < 400_000


@folders_only
def test_macos_swaps_folders_in_one_step(source, place, monkeypatch):
    linux, calls = system._libc, []

    def renamex_np(old, new, flags):
        calls.append(flags)
        return linux.renameat2(-100, old, -100, new, {4: 1, 2: 2}[flags])

    monkeypatch.setattr(system, "_libc", SimpleNamespace(renamex_np=renamex_np))
    update(source, make(place / "out", {"old": b""}))
    assert calls[-2:] == [4, 2] and read(place) == {"out": FOLDER}
