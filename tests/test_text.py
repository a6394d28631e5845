import json
import os
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.errors import UsageError
from sncpeer.text import decode_text, format_bytes, printable


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ("caf\u00e9 \u65e5\u672c [bold] \U0001f469\u200d\U0001f52c", None),
        ("a\nb\x1b[2J\x7f", r"a\nb\x1b[2J\x7f"),
        ("gpj.\u202eexe\u009b", r"gpj.\u202eexe\u009b"),
        (b"\xff\xc3\xa9", "\\xff\u00e9"),
        (Path(os.fsdecode(b"a/\xfe")), r"a/\xfe"),
    ],
)
def test_printable(value, shown):
    assert printable(value) == (shown or value)


@given(st.binary() | st.text(st.characters(codec=None)))
def test_anything_becomes_one_encodable_line(value):
    shown = printable(value)
    assert not {unicodedata.category(c) for c in shown} & {"Cc", "Cs", "Zl", "Zp"}
    assert json.loads(json.dumps(shown, ensure_ascii=False).encode()) == printable(shown)


def test_format_bytes():
    sizes = 0, 1023, 1024, 3 << 29, (1 << 20) - 1, 1 << 50
    shown = ["0 B", "1023 B", "1.0 KiB", "1.5 GiB", "1.0 MiB", "1.0 PiB"]
    assert [format_bytes(size) for size in sizes] == shown


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_what_editors_save(mark, encoding):
    assert decode_text(f"{mark}a = '\u00e9'\r\nb\r".encode(encoding), "f") == "a = '\u00e9'\nb\n"


@pytest.mark.parametrize("data", [b"caf\xe9", b"\x7fELF\0\0", b"a\0b", bytes(8)])
def test_what_is_not_text(data):
    with pytest.raises(UsageError, match="the id file is not text"):
        decode_text(data, "the id file")
