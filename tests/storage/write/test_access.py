"""An update keeps who can read the result."""

import os
import stat
import struct

import pytest

from sncpeer.storage.write import access, preallocate
from tests.storage.helpers import make, read, seed, update

ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
ANY = 0xFFFFFFFF
# rwxr-xr-x, except that group 777 may do nothing.
SHUT_OUT = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHI", *each)
    for each in [(1, 7, ANY), (4, 5, ANY), (8, 0, 777), (16, 5, ANY), (32, 5, ANY)]
)
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="this needs root")


def facts(path):
    status = path.stat()
    lists = {name: os.getxattr(path, name) for name in os.listxattr(path) if "acl" in name}
    return stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, lists


def give_list(path, name):
    try:
        os.setxattr(path, name, SHUT_OUT)
    except (OSError, AttributeError):
        pytest.skip("this file system has no access lists")


@pytest.mark.parametrize("archive", [False, True])
def test_lists_are_kept_and_new_files_inherit_them(tmp_path, place, archive):
    out = make(place / "out", {"sub": {"a": b"1"}})
    give_list(out, ACL), give_list(out / "sub", DEFAULT_ACL)
    give_list(place, DEFAULT_ACL)  # which the old copy has not inherited, so neither may the new
    before = [facts(out / name) for name in ("", "sub", "sub/a")]
    update(seed(make(tmp_path / "new", {"sub": {"a": b"2", "b": b"2"}}), archive=archive), out)
    assert [facts(out / name) for name in ("", "sub", "sub/a")] == before
    assert struct.pack("<HHI", 8, 0, 777) in facts(out / "sub/b")[3][ACL]


@as_root
@pytest.mark.parametrize("mode", [0o705, 0o744, 0o2775, 0o711, 0o1777], ids=oct)
def test_the_owner_the_group_and_their_permissions_are_kept(tmp_path, place, mode):
    out = make(place / "out", {"a": b"1"})
    for path, bits in ((out, mode), (out / "a", mode & 0o666)):
        os.chown(path, 555, 777), path.chmod(bits)
    before, source = (
        [facts(out), facts(out / "a")],
        seed(make(tmp_path / "n", {"a": b"2", "b": b""})),
    )
    umask = os.umask(0o077)
    try:
        update(source, out)
    finally:
        os.umask(umask)
    assert [facts(out), facts(out / "a")] == before
    assert ((out / "b").stat().st_gid == 777) == bool(mode & stat.S_ISGID)


@as_root
@pytest.mark.parametrize(("old", "new"), [(0o640, 0o600), (0o604, 0o600), (0o644, 0o644)])
def test_a_group_that_cannot_be_kept_gains_nobody_anything_and_is_named(
    tmp_path, place, monkeypatch, caplog, old, new
):
    os.chown(out := make(place / "out", b"1"), -1, 777), out.chmod(old)
    monkeypatch.setattr(access, "_chown", lambda *_: False)
    update(seed(make(tmp_path / "new", b"2")), out)
    assert facts(out)[0] == new and ("cannot keep the owner" in caplog.text) == (old != new)


@as_root
def test_nothing_is_taken_over_from_where_an_old_link_leads(tmp_path, place):
    os.chown(elsewhere := make(tmp_path / "elsewhere", {"a": b""}) / "a", 555, 555)
    elsewhere.chmod(0o666)
    (make(place / "out", {}) / "sub").symlink_to(elsewhere.parent)
    update(source := seed(make(tmp_path / "new", {"sub": {"a": b"2"}})), place / "out")
    assert facts(place / "out/sub/a") == facts(source.path / "sub/a")


def test_removal_goes_on_past_what_it_may_not_remove(place, monkeypatch):
    def unlink(name, real=os.unlink, **where):
        if name == b"theirs":
            raise PermissionError(13, "Permission denied")
        real(name, **where)

    inner = {str(number): b"" for number in range(20)} | {"theirs": b""}
    make(place / "old", {"a": inner, "b": inner, "c": {"x": b""}})
    monkeypatch.setattr(os, "unlink", unlink)
    with pytest.raises(PermissionError):
        preallocate.remove(bytes(place / "old"))
    assert read(place / "old") == {"a": {"theirs": b""}, "b": {"theirs": b""}}
