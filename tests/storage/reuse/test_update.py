"""Going from an older copy to the next version."""

import errno
import io
import itertools
import os
import shutil
import stat
import struct
import subprocess

import pytest

from sncpeer.errors import DiskError, IntegrityError, UsageError
from sncpeer.storage.state.receipts import Receipts
from sncpeer.storage.stream import StreamSink
from sncpeer.storage.write.destination import OutputOptions
from tests.storage.helpers import flip, make, noise, opened, read, read_segment, seed, store, update
from tests.storage.test_download import fetch_and_die, run

BLOCK = 64 << 10  # at most
SHARDS = {f"shard{i}": noise(400_000, i) for i in range(6)}
OLD = {"config": b"{}", "docs": {f"page{i}": noise(9000, -i) for i in range(1, 30)}, **SHARDS}


def without(*names):
    return {name: inner for name, inner in OLD.items() if name not in names}


def patched(data, at):
    return data[:at] + b"patch" + data[at + 5 :]


# The next version, the bytes that are new in it, and the files that they lie in.
CHANGES = {
    "config longer": (OLD | {"config": b'{"a": 1}'}, 8, 1),
    "replaced": (OLD | {"shard2": noise(400_000, 99)}, 400_000, 1),
    "renamed": (without("shard2") | {"a": SHARDS["shard2"]}, 0, 0),
    "all renamed": (
        without(*SHARDS) | {f"{9 - i}": d for i, d in enumerate(SHARDS.values())},
        0,
        0,
    ),
    "swapped": (OLD | {"shard1": SHARDS["shard4"], "shard4": SHARDS["shard1"]}, 0, 0),
    "moved": ({"all": {"deeper": OLD}}, 0, 0),
    "copied": (OLD | {"again": SHARDS["shard0"]}, 0, 0),
    "appended": (OLD | {"shard3": SHARDS["shard3"] + noise(70_000, 98)}, 70_000, 1),
    "moved and appended": (without("shard3") | {"d": {"shard3": SHARDS["shard3"] + b"x"}}, 1, 1),
    "cut short": (OLD | {"shard3": SHARDS["shard3"][:300_000]}, 0, 0),
    "changed in place": (OLD | {"shard3": patched(SHARDS["shard3"], 200_000)}, 5, 1),
    "renamed with a new header": (without("shard3") | {"z": patched(SHARDS["shard3"], 0)}, 5, 1),
    "removed": (without("shard0", "docs"), 0, 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_only_what_changed_is_lacking(tmp_path, place, change):
    new, changed_bytes, changed_files = CHANGES[change]
    source = seed(make(tmp_path / "model", new))
    download, lacking = update(source, make(place / "out", OLD))
    layout = source.manifest.layout
    assert layout.bytes_in(lacking) <= changed_bytes + 2 * BLOCK * changed_files
    assert download.reused_bytes == layout.size - layout.bytes_in(lacking)
    assert read(place) == {"out": new}
    assert all(path.stat().st_nlink == 1 for path in place.rglob("*") if path.is_file())


def test_one_large_file_changed_in_place(tmp_path, place):
    new = patched(SHARDS["shard0"], 123_456)
    _, lacking = update(seed(make(tmp_path / "disk", new)), make(place / "x", SHARDS["shard0"]))
    assert (len(lacking), read(place)) == (1, {"x": new})


def test_several_copies_each_give_what_they_have_and_are_left_alone(tmp_path, place):
    source = seed(make(tmp_path / "model", OLD))
    first = make(tmp_path / "first", without("shard1") | {"shard2": patched(OLD["shard2"], 9)})
    second = make(tmp_path / "second", {"shard2": patched(OLD["shard2"], 300_000)})
    lone = make(tmp_path / "blob", SHARDS["shard1"])
    (second / "linked").symlink_to(lone)
    before = read(first), read(second)
    _, lacking = update(source, place / "out", reuse=(first, second, tmp_path / "gone"))
    assert len(lacking) <= 1
    assert (read(place), read(first), read(second)) == ({"out": OLD}, *before)
    assert all(path.stat().st_nlink == 1 for path in first.iterdir() if path.is_file())


def test_unchanged_files_are_not_copied_unless_they_have_another_name(tmp_path, place):
    old = make(place / "out", OLD)
    (tmp_path / "mine").hardlink_to(old / "shard4")
    inodes = {name: (old / name).stat().st_ino for name in SHARDS}
    update(seed(make(tmp_path / "model", OLD | {"config": b"new"})), old)
    kept = {name for name in SHARDS if (old / name).stat().st_ino == inodes[name]}
    assert kept == SHARDS.keys() - {"shard4"}


def test_a_change_to_the_old_copy_during_the_update_never_reaches_the_result(tmp_path, place):
    source, old = seed(make(tmp_path / "model", OLD | {"config": b"new"})), make(place / "out", OLD)
    with opened(source, old, force=True, exact=True) as download:
        store(source, download)
        flip(old / "shard3", 200_000)
        with pytest.raises(IntegrityError, match="shard3 was changed"):
            download.finish()
    assert (old / "config").read_bytes() == b"{}"
    update(source, old)
    assert read(place) == {"out": read(source.path)}


def test_a_superseded_partial_gives_what_it_can_and_spares_the_copy_in_use(
    tmp_path, place, monkeypatch
):
    monkeypatch.setattr("sncpeer.storage.reuse.local_blocks._FREED_BYTES", 1)
    old, fresh = make(place / "out", OLD), noise(400_000, 77)
    second = seed(make(tmp_path / "second", OLD | {"shard2": fresh}))
    with opened(second, old, force=True, exact=True) as download:
        store(second, download)
    third = seed(make(tmp_path / "third", OLD | {"moved": fresh}))
    with opened(third, old, force=True, exact=True) as download:
        assert download.held.count(0) <= 3
    assert read(old) == OLD


def test_an_update_that_overtakes_another_still_shares_unchanged_files(tmp_path, place):
    old = make(place / "out", OLD)
    inode = (old / "shard3").stat().st_ino
    with opened(seed(make(tmp_path / "2", OLD | {"z": b"2"})), old, force=True, exact=True):
        pass
    update(seed(make(tmp_path / "3", OLD | {"z": b"3"})), old)
    assert (old / "shard3").stat().st_ino == inode and read(place) == {"out": OLD | {"z": b"3"}}


@pytest.mark.parametrize("at", [0, -1])
def test_a_shared_file_whose_end_proves_to_differ_is_copied_first(tmp_path, place, at):
    old, data = make(place / "out", OLD), bytearray(OLD["shard3"])
    data[at] ^= 1
    source = seed(make(tmp_path / "model", OLD | {"shard3": bytes(data)}))
    with opened(source, old, force=True, exact=True) as download:
        assert (old / "shard3").stat().st_nlink == 2
        store(source, download)
        assert read(old) == OLD
        download.finish()
    assert read(place) == {"out": read(source.path)}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_of_an_update_leaves_the_old_or_the_new(tmp_path):
    old = {name: SHARDS[name][:200_000] for name in ("shard0", "shard1", "shard2")}
    new = old | {"shard0": noise(200_000, 99), "extra": b"x"}
    source, outcomes = seed(make(tmp_path / "model", new)), set()
    for step in itertools.count(step=3):
        place = make(tmp_path / "place", {"model": old})
        died = fetch_and_die(source, place, step)
        assert read(place / "model") in (old, new)
        outcomes.add((died, read(place / "model") == new))
        update(source, place / "model")
        assert read(place) == {"model": new}
        shutil.rmtree(place)
        if not died:
            break
    assert outcomes == {(True, False), (True, True), (False, True)}


CLONING = """
import subprocess
subprocess.run(["mount", "-o", "loop", out.with_name("image"), out], check=True)
old = make(out / "old", (data := noise(40 << 20, 1)))
source = seed(make(model, data[:1000] + b"new" + data[1003:]))
os.sync(); before = os.statvfs(out)
_, lacking = update(source, out / "new", reuse=(old,))
os.sync()
assert lacking == [0] and read(out) == {"old": data, "new": read(model)}
assert (before.f_bfree - os.statvfs(out).f_bfree) * before.f_frsize < 4 << 20
"""


def test_data_is_cloned_where_the_file_system_can(tmp_path, place):
    if os.geteuid() or not shutil.which("mkfs.xfs") or not os.path.exists("/dev/loop-control"):
        pytest.skip("a real XFS needs root, xfsprogs and loop devices")
    os.truncate(make(tmp_path / "image", b""), 320 << 20)
    subprocess.run(["mkfs.xfs", "-q", "-m", "reflink=1", tmp_path / "image"], check=True)
    result = run(CLONING, tmp_path / "model", place, "unshare", "--mount")
    if result.stderr.startswith("mount:"):
        pytest.skip("this kernel does not mount XFS")
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("archive", [False, True])
def test_what_was_private_stays_so(tmp_path, place, archive):
    names = {"token": b"old", "team": b"old", "open": b"old", "keys": {"a": b"old"}}
    old = make(place / "out", names)
    for name, mode in (("token", 0o600), ("team", 0o640), ("keys", 0o700), ("open", 0o644)):
        (old / name).chmod(mode)
    model = make(tmp_path / "model", names | {"token": b"new"})
    (model / "team").chmod(0o755)
    source = seed(model, archive=archive)
    update(source, old)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in old.iterdir()}
    assert modes == {"token": 0o600, "team": 0o750, "keys": 0o700, "open": 0o644}
    with opened(source, old, exact=True) as again:
        assert again.finished


def test_a_private_file_that_is_all_the_content_stays_so(tmp_path, place):
    make(place / "token", b"old").chmod(0o600)
    update(seed(make(tmp_path / "token", b"new")), place / "token")
    assert stat.S_IMODE((place / "token").stat().st_mode) == 0o600


def test_an_exact_path_is_the_result_whatever_is_there(tmp_path, place):
    source = seed(make(tmp_path / "model", {"run": b"#!"}))
    with pytest.raises(DiskError, match="--force"):
        opened(source, make(place / "out", {}), exact=True)
    update(source, place / "out")
    (source.path / "run").chmod(0o755)
    update(seed(source.path), place / "out")
    assert read(place) == {"out": {"run": b"#!"}} and os.access(place / "out/run", os.X_OK)
    with pytest.raises(UsageError, match="no name"):
        OutputOptions(place / "..", exact=True).check()


def test_nesting_inside_an_earlier_copy_is_warned_of(tmp_path, place, caplog):
    source = seed(make(tmp_path / "model", {"a": b"2", "b": b"2"}))
    update(source, make(place / "models", {"other": {}}), exact=False)
    assert not caplog.text
    update(source, make(place / "n", {"a": b"1", "b": b"2"}), exact=False)
    assert "--as" in caplog.text and (place / "n/model").is_dir()


def test_a_channel_replaces_only_what_it_put_there(tmp_path, place):
    first, second, third = (seed(make(tmp_path / n, {"a": n.encode()})) for n in ("1", "22", "333"))
    ours = {"force": False, "exact": False, "receipts": Receipts("ours")}
    update(first, place / "out", **ours)
    with pytest.raises(DiskError, match="not put there by this channel"):
        update(second, place / "out", force=False, receipts=Receipts("another"))
    update(second, place / "out", **ours)
    assert read(place) == {"out": {"a": b"22"}}
    with opened(third, place / "out", **ours) as download:
        store(third, download)
        make(place / "out/notes", b"mine")
        with pytest.raises(DiskError, match="has changed since"):
            download.finish()
    assert read(place / "out") == {"a": b"22", "notes": b"mine"}


def test_zeros_are_held_from_the_start_and_take_no_space(tmp_path, place):
    image = bytes(3 << 20) + b"data" * 2000 + bytes(5 << 20) + b"end"
    content = {"first": b"shifts the rest", "image": image, "zeros": bytes(1 << 20)}
    source = seed(make(tmp_path / "model", content))
    _, lacking = update(source, place / "out")
    assert len(lacking) <= 4 and read(place / "out") == content
    assert sum(path.stat().st_blocks * 512 for path in (place / "out").iterdir()) <= BLOCK


def test_rubbish_in_a_partial_does_not_pass_for_zeros(tmp_path, place):
    source = seed(make(tmp_path / "model", b"a" + bytes(1 << 20)))
    with opened(source, place) as download:
        store(source, download, [0])
    (partial,) = place.glob("*.sncpart/v2-*")
    partial.write_bytes(b"?" * (1 << 20))
    update(source, place / "model")
    assert read(place) == {"model": read(source.path)}


def test_a_copy_that_has_the_users_links_in_it_is_not_the_channels(tmp_path, place):
    first, second = (seed(make(tmp_path / n, {"a": n.encode()})) for n in ("1", "22"))
    ours = {"force": False, "receipts": Receipts("ours")}
    update(first, place / "out", **ours)
    (place / "out/data").symlink_to(tmp_path)
    assert update(first, place / "out", **ours)[1] == []
    with pytest.raises(DiskError, match="has changed since"):
        update(second, place / "out", **ours)


def test_too_little_space_is_found_before_anything_is_copied(tmp_path, place, monkeypatch):
    source, old = seed(make(tmp_path / "disk", SHARDS["shard0"] + b"x")), SHARDS["shard0"]
    figures = os.statvfs_result([4096, 4096, 9999, 10, 10, 0, 0, 0, 0, 255])
    monkeypatch.setattr(os, "statvfs", lambda path: figures)
    monkeypatch.setattr("sncpeer.storage.system.clone", lambda *_: False)
    monkeypatch.setattr("sncpeer.storage.write.target.Target.write", None)
    with pytest.raises(DiskError, match="not enough space"):
        update(source, make(place / "disk", old))


def test_a_file_that_only_named_users_could_read_keeps_its_list(tmp_path, place):
    nobody = 0xFFFFFFFF
    entries = [(1, 6, nobody), (2, 4, 12345), (4, 0, nobody), (16, 4, nobody), (32, 0, nobody)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *each) for each in entries)
    try:
        os.setxattr(make(place / "token", b"old"), "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("this file system has no access lists")
    update(seed(make(tmp_path / "token", b"new")), place / "token")
    assert os.getxattr(place / "token", "system.posix_acl_access") == acl


def test_a_stream_writes_nothing_after_a_write_that_failed(tmp_path):
    class Sink(io.BytesIO):
        def write(self, data):
            if not hasattr(self, "failed"):
                self.failed = True
                raise OSError(errno.ENOSPC, "No space left")
            return super().write(data)

    source, sink = seed(make(tmp_path / "file", SHARDS["shard0"])), Sink()
    stream = StreamSink(source.manifest, (), sink)
    for index in range(2):
        with pytest.raises(DiskError, match="cannot write the output"):
            stream.write_blocks(4 * index, read_segment(source, index))
    assert sink.getvalue() == b""
