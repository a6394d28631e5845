"""Links, permissions and times; and leaving files out, on either side."""

import os
import stat
from pathlib import Path

import pytest

from sncpeer.errors import DiskError, IntegrityError, UsageError
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.names import Kind, TreeBuilder
from tests.processes import attributes
from tests.storage.helpers import CODE, make, noise, opened, read, read_segment, seed, store, update
from tests.storage.test_download import run

SAMPLES = Path(__file__).parents[1] / "samples"
FILES = {"bin": {"run": b"#!"}, "data": noise(300_000, 1), "ro": {"text": b"t"}, "token": b"s"}


@pytest.fixture
def model(tmp_path):
    model = make(tmp_path / "model", FILES)
    for name, target in {"lib": "bin", "broken": "no/where", "bin/abs": "/etc/hosts"}.items():
        (model / name).symlink_to(target)
    (model / "ro/twin").hardlink_to(model / "data")
    for name, mode in {"bin/run": 0o750, "token": 0o600, "ro/text": 0o444, "ro": 0o555}.items():
        (model / name).chmod(mode)
    for number, path in enumerate(sorted(model.rglob("*"), reverse=True)):
        os.utime(path, ns=(0, 10**18 + number), follow_symlinks=False)
    return model


def test_an_archive_arrives_as_it_was_and_is_recognised(model, place):
    source = seed(model, archive=True)
    update(source, place / "out")
    assert attributes(place / "out") == attributes(model)
    assert (source.skipped, len(source.warnings)) == ([], 1) and "(broken)" in source.warnings[0]
    assert source.manifest.layout.size < 301_000
    with opened(source, place / "out", exact=True) as again:
        assert again.finished


@pytest.mark.parametrize("change", ["mode", "time", "link", "twin"])
def test_a_change_to_attributes_alone_is_an_update_that_moves_nothing(model, place, change):
    update(seed(model, archive=True), place / "out")
    if change == "mode":
        (model / "token").chmod(0o400)
    elif change == "time":
        os.utime(model / "token", (5, 5))
    elif change == "link":
        (model / "lib").unlink(), (model / "lib").symlink_to("ro")
    else:
        (model / "again").hardlink_to(model / "token")
    _, lacking = update(seed(model, archive=True), place / "out")
    assert (lacking, attributes(place / "out")) == ([], attributes(model))


def test_a_fetch_that_got_as_far_as_its_last_touches_loses_nothing(model, place):
    source = seed(model, archive=True)
    with opened(source, place / "out") as download:
        store(source, download)
        make(place / "out", b"in the way")
        with pytest.raises(DiskError, match="appeared"):
            download.finish()
    (place / "out").unlink()
    assert update(source, place / "out")[1] == []
    assert attributes(place / "out") == attributes(model)


def test_a_user_who_is_not_root_updates_read_only_folders(model, place):
    script = """if True:
        import shutil, tempfile
        first = seed(model, archive=True)
        (model / "data").write_bytes(b"new")
        second = seed(model, archive=True)
        rows = [read_segment(second, 0)]
        out = Path(tempfile.mkdtemp())
        shutil.copytree(model, out / "model", symlinks=True)
        (out / "model/data").write_bytes(b"old")
        if os.geteuid() == 0:
            for path in (out, *out.rglob("*")):
                os.lchown(path, 65534, 65534)
            os.setegid(65534), os.seteuid(65534)
        with opened(second, out / "model", True, exact=True) as download:
            download.write_blocks(0, rows[0])
            download.finish()
        assert os.listdir(out) == ["model"] and (out / "model/ro/twin").read_bytes() == b"new"
        from sncpeer.storage.write.preallocate import remove
        remove(bytes(out))
    """
    result = run(script, model, place)
    assert (result.returncode, result.stderr.count("\n")) == (0, 1)
    assert result.stderr.startswith("links lead nowhere (broken)")


def test_without_the_flag_what_will_be_lost_is_named(model):
    (model / "copy").symlink_to("data")
    (model / "bin/abs").unlink()
    (model / "bin/run").chmod(0o4755)
    warnings = "\n".join(seed(model).warnings)
    for words in ("copies of their files (copy)", "separate copies (ro/twin)", "others (token)"):
        assert words in warnings
    assert "setuid and setgid are never sent (bin/run)" in warnings
    modes = seed(model, archive=True).manifest.tree.archive.modes
    assert not (modes & (stat.S_ISUID | stat.S_ISGID)).any()


def crafted(*entries):
    """Each is (parent, name, kind), and then a link's target, an original or a mode."""
    builder = TreeBuilder(archive=True)
    for parent, name, kind, *more in entries:
        builder.add(parent, name, kind, 0)
        extra = {"target": more[0]} if kind == Kind.LINK else {}
        builder.archive.add(0o755, 0, **extra, original=more[0] if kind == Kind.HARD_LINK else None)
    return builder.build()


ROOT = 0, b"model", Kind.FOLDER


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ([ROOT, (0, b"a", Kind.LINK, b"/tmp"), (1, b"x", Kind.FILE)], "inside a file or a link"),
        ([ROOT, (0, b"a", Kind.LINK, b"/tmp"), (0, b"a", Kind.FOLDER)], "repeated"),
        ([ROOT, (0, b"a", Kind.LINK, b"/x"), (0, b"b", Kind.HARD_LINK, 1)], "no earlier file"),
        ([ROOT, (0, b"a", Kind.HARD_LINK, 2), (0, b"b", Kind.FILE)], "no earlier file"),
        ([ROOT, (0, b"a", Kind.HARD_LINK, 0)], "no earlier file"),
        ([(0, b"model", Kind.LINK, b"/tmp")], "itself is a link"),
        ([ROOT, (0, b"a", Kind.LINK, b"x" * 5000)], "too long"),
    ],
)
def test_no_tree_leads_through_a_link(entries, reason):
    with pytest.raises(ValueError, match=reason):
        crafted(*entries)


def test_a_manifest_with_setuid_or_a_version_1_link_is_refused():
    encoded = Manifest.build(crafted(ROOT), Layout.for_content(0, CODE), b"").encoded
    with pytest.raises(IntegrityError, match="setuid"):
        Manifest.decode(encoded.replace((0o755).to_bytes(2, "little"), b"\xed\x09"))
    plain = (SAMPLES / "manifest-v1.bin").read_bytes()
    with pytest.raises(IntegrityError, match="unknown kind"):
        Manifest.decode(plain.replace(b"\2\2\0\1\0", b"\2\2\3\1\0"))


@pytest.mark.parametrize("left_as", ["result", "partial", "same partial"])
def test_nothing_is_written_through_the_links_of_an_earlier_version(tmp_path, place, left_as):
    outside = make(tmp_path / "outside", {"x": noise(200_000, 1), "file": b"mine"})
    before = attributes(outside)
    trap = make(tmp_path / "trap", {"filler": b"1"})
    (trap / "d").symlink_to(outside), (trap / "f").symlink_to(outside / "file")
    first = seed(trap, archive=True)
    new = {"d": {"x": noise(200_000, 1), "y": b"new"}, "f": b"theirs"}
    second = seed(make(tmp_path / "model", new), archive=True)
    with opened(first, place / "out", exact=True) as download:
        store(first, download)
        if left_as == "result":
            download.finish()
    if left_as == "same partial":
        (partial,) = place.glob("*.sncpart/v2-*")
        partial.rename(partial.with_name(f"v2-{second.manifest.digest.hex()}-{'0' * 16}"))
    _, lacking = update(second, place / "out")
    assert (read(place), attributes(outside)) == ({"out": new}, before)
    assert len(lacking) == second.manifest.layout.blocks  # nor is anything read through them


def test_version_2_of_the_manifest_is_frozen():
    encoded = (SAMPLES / "manifest-v2.bin").read_bytes()
    manifest = Manifest.decode(encoded)
    tree, archive = manifest.tree, manifest.tree.archive
    assert [tree.path(entry) for entry in range(1, 5)] == [b"d", b"link", b"token", b"d/twin"]
    assert (archive.targets, archive.originals) == ({2: b"d/twin"}, {4: 3})
    assert (archive.modes[3], archive.times[3]) == (0o600, 1_700_000_000_000_000_123)
    assert Manifest.build(tree, manifest.layout, manifest.block_digests).encoded == encoded


PROJECT = {
    ".git": {"HEAD": b"h"},
    "src": {"a.py": b"a", "__pycache__": {"a.pyc": b"c"}, "keep.log": b"k"},
    "run.log": b"l",
    "build": b"a file",
}


def test_exclusions_follow_gitignore(tmp_path, place):
    globs = ["/.git", "__pycache__", "*.pyc", "*.log", "!keep.log"]
    update(seed(make(tmp_path / "p", PROJECT), exclude=globs), place / "out")
    assert read(place / "out") == {"src": {"a.py": b"a", "keep.log": b"k"}, "build": b"a file"}
    for glob in ("build/", "*.tmp", "", "!"):
        with pytest.raises(UsageError, match=r"--exclude .* (matches nothing|is not a pattern)"):
            seed(tmp_path / "p", exclude=[glob])


MODEL = {"config.json": b"{}", "sub": {"b.json": b"[]", "hollow": {}}} | {
    f"w{i}.bin": noise(500_000, i) for i in range(5)
}


@pytest.mark.parametrize(
    ("only", "expected", "most_segments"),
    [
        (("*.json",), {"config.json": b"{}", "sub": {"b.json": b"[]"}}, 2),
        (("w2.bin",), {"w2.bin": MODEL["w2.bin"]}, 3),
        (("sub/*", "!*.json"), {"sub": {"hollow": {}}}, 0),
        (("*",), MODEL, 10),
    ],
)
def test_only_the_chosen_files_arrive(tmp_path, place, only, expected, most_segments):
    source = seed(make(tmp_path / "model", MODEL))
    for _ in range(2):  # the same command is right the second time too
        _, lacking = update(source, place / "out", only=only, force=False, exact=False)
        assert read(place) == {"out": expected}
        assert len(lacking) <= 4 * most_segments


def test_chosen_files_are_served_whole_segments_at_a_time_and_never_taken_on_trust(tmp_path, place):
    source = seed(make(tmp_path / "model", MODEL))
    with opened(source, place / "out", only=("config.json",)) as download:
        store(source, download, [0])
        download.finish()
        assert (read_segment(download, 0) == read_segment(source, 0)).all()
    make(place / "out/config.json", b"??")
    with pytest.raises(DiskError, match="is different"):
        update(source, place / "out", only=("config.json",), force=False)
    update(source, place / "out", only=("config.json",))
    assert read(place) == {"out": {"config.json": b"{}"}}
    with pytest.raises(UsageError, match=r"--only '\*\.txt' matches nothing"):
        opened(source, place / "other", only=("*.json", "*.txt"))


def test_a_chosen_hard_link_gets_the_bytes_of_a_file_that_is_not(model, place):
    update(seed(model, archive=True), place / "out", only=("twin", "lib"))
    assert sorted(os.listdir(place / "out")) == ["lib", "ro"]
    assert read(place / "out/ro") == {"twin": FILES["data"]}


def test_links_that_will_lead_nowhere_are_named_with_what_would_work(tmp_path, place, caplog):
    cache = make(tmp_path / "cache", {"blobs": {"1": b"x"}, "snapshot": {"sub": {}}})
    links = {"config": "../blobs/1", "again": "sub/../config", "loop": "loop", "up": "../blobs"}
    for name, target in links.items():
        (cache / "snapshot" / name).symlink_to(target)
    alone = seed(cache / "snapshot", archive=True)
    assert [line.partition("(")[2] for line in alone.warnings] == [
        f"again, config); `sncpeer seed {alone.path}`, without --archive, "
        "sends their files instead",
        "loop); mend them, or leave them out with --exclude",
        "up); seed a folder that holds their targets too",
    ]
    update(alone, place / "alone")
    assert "links lead nowhere (again, config, loop, up)" in caplog.text
    (cache / "snapshot/loop").unlink()
    assert "change --exclude" in seed(cache, archive=True, exclude=["1"]).warnings[0]
    whole = seed(cache, archive=True)
    assert whole.warnings == []
    (cache / "full").symlink_to(cache / "blobs")
    assert "by its full path (full)" in seed(cache, archive=True).warnings[0]
    update(whole, place / "part", only=("config",))
    assert "(snapshot/config); fetch their targets too, with --only /blobs/1" in caplog.text


@pytest.mark.parametrize("content", [{}, {"a": {}}, b"", {"a": b""}], ids=str)
def test_empty_content_is_warned_of(tmp_path, content):
    assert ("is empty" in "".join(seed(make(tmp_path / "x", content)).warnings)) == (
        content != {"a": b""}
    )
