import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer import limits
from sncpeer.protocol.names import Kind, Tree, TreeBuilder

ROOT = (0, b"root", Kind.FOLDER, 0)


def tree_of(*entries):
    builder = TreeBuilder()
    for entry in entries:
        builder.add(*entry)
    return builder.build()


def file(name, parent=0, size=0):
    return parent, name, Kind.FILE, size


def test_paths_and_children():
    tree = tree_of(ROOT, (0, b"a", Kind.FOLDER, 0), file(b"b"), file(b"\xff\n", parent=1))
    assert [tree.path(entry) for entry in range(4)] == [b"", b"a", b"b", b"a/\xff\n"]
    assert [list(tree.children(folder)) for folder in tree.folders()] == [[1, 2], [3]]


@pytest.mark.parametrize("name", [b"", b".", b"..", b"/etc", b"a/../../b", b"a\0b"])
def test_no_name_leaves_the_destination(name):
    for entries in ([file(name)], [ROOT, file(name)]):
        with pytest.raises(ValueError, match=r"not a file name|columns"):
            tree_of(*entries)


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ([], "must have 1 to"),
        ([ROOT, file(b"a"), file(b"a")], "repeated"),
        ([ROOT, file(b"a"), file(b"b"), (0, b"a", Kind.FOLDER, 0)], "repeated"),
        ([ROOT, file(b"a"), file(b"b", parent=1)], "inside a file"),
        ([file(b"a"), file(b"b")], "inside a file"),
        ([ROOT, (1, b"loop", Kind.FOLDER, 0)], "before its folder"),
        ([file(b"a", parent=9)], "before its folder"),
        ([(0, b"a", 3, 0)], "unknown kind"),
        ([(0, b"a", Kind.FOLDER, 1)], "has a size"),
        ([ROOT, file(b"a", size=1 << 63), file(b"b", size=1 << 63)], "larger than"),
        ([ROOT, *((depth, b"x" * 255, Kind.FOLDER, 0) for depth in range(17))], "longer than"),
    ],
)
def test_refusals(entries, reason):
    with pytest.raises(ValueError, match=reason):
        tree_of(*entries)


def test_the_longest_path_passes():
    tree = tree_of(ROOT, *((depth, b"x" * 255, Kind.FOLDER, 0) for depth in range(16)))
    assert len(tree.path(16)) == limits.MAX_PATH_BYTES - 1


def test_too_many_entries():
    with pytest.raises(ValueError, match="must have 1 to"):
        Tree(b"", b"", bytes(limits.MAX_ENTRIES + 1), b"")


@given(st.lists(st.integers(0, 5), max_size=9), st.integers(0, 45), st.integers(0, 45))
def test_pieces_agree_with_the_plain_way(sizes, start, stop):
    tree = tree_of(ROOT, *(file(b"%d" % i, size=size) for i, size in enumerate(sizes)))
    plain = [(entry, offset) for entry, size in enumerate(sizes, 1) for offset in range(size)]
    pieces = tree.pieces(start, min(stop, len(plain)))
    assert [(e, offset + i) for e, offset, n in pieces for i in range(n)] == plain[start:stop]
