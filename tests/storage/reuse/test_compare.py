import os

import pytest

from sncpeer.storage.reuse.compare import differences, digests_of_ends
from sncpeer.storage.write.selection import Selection
from tests.storage.helpers import flip, make, noise, quiet, seed, update

MODEL = {"a.json": b"1", "b.json": b"2", "sub": {"c.json": b"3"}, "weights": noise(400_000, 1)}
EDITS = {
    "": lambda out: [os.utime(path, (1, 1)) for path in out.rglob("*")],
    "b.json was changed": lambda out: flip(out / "b.json", 0),
    "a.json was removed": lambda out: (out / "a.json").unlink(),
    "sub/c.json was changed": lambda out: make(out / "sub/c.json", b"longer"),
    "cache was added": lambda out: make(out / "cache", {"x": b"", "y": b""}),
    "pipe was added": lambda out: os.mkfifo(out / "pipe"),
}


@pytest.mark.parametrize("only", [(), ("*.json",)])
@pytest.mark.parametrize("expected", EDITS)
def test_just_the_files_that_differ_are_named(tmp_path, place, expected, only):
    source, out = seed(make(tmp_path / "model", MODEL)), place / "out"
    update(source, out, only=only)
    ends = digests_of_ends(selection := Selection(source.manifest, only), out)
    EDITS[""](out), EDITS[expected](out)
    assert differences(selection, out, ends, quiet, True) == [expected] * bool(expected)


@pytest.mark.parametrize("at", [0, 200_000, 399_999])
@pytest.mark.parametrize("has_ends", [False, True])
def test_no_change_is_missed_with_or_without_digests_of_ends(tmp_path, at, has_ends):
    source = seed(make(tmp_path / "model", MODEL))
    selection = Selection(source.manifest)
    ends = digests_of_ends(selection, source.path) if has_ends else {}
    assert differences(selection, source.path, ends, quiet, True) == []
    flip(source.path / "weights", at)
    found = differences(selection, source.path, ends, quiet, True)
    assert found == ["weights was changed"] or (
        not has_ends and "weights was perhaps changed" in found
    )
