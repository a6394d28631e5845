import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.errors import UsageError
from sncpeer.units import doubt_about, parse_duration, parse_rate, parse_size


@pytest.mark.parametrize(
    "text",
    [
        *("5MB", "5MBps", "5 MB/s", "5M", "5000kBps", "5 Mbytes/sec", "5\u00a0MB", "5000000"),
        *("40Mbit", "40MBIT", "40 Mbit/s", "40Mbps", "40mbps", "40 Mbits/sec"),
        *("0,005GB", "5,0MB", ".005GB", "5000,000kB"),
    ],
)
def test_rates_that_are_plain(text):
    assert (parse_rate(text), doubt_about(text)) == (5e6, "")


@pytest.mark.parametrize(
    ("text", "rate", "words"),
    [
        ("8Mb", 8e6, "as bytes a second; write 8Mbit for bits"),
        ("8mb/s", 8e6, "as bytes a second; write 8Mbit for bits"),
        ("8mib", 8 << 20, "as bytes a second; write 8Mibit for bits"),
        ("8MBPS", 1e6, "as bits a second; write 8MB for bytes"),
    ],
)
def test_rates_in_doubt_keep_their_reading_and_say_it(text, rate, words):
    assert parse_rate(text) == rate
    assert doubt_about(text).endswith(words)


@pytest.mark.parametrize("wrong", ["", "-5MB", "5", "5XB", "5Mps", "nan", math.nan, "1,000,000"])
def test_wrong_rates(wrong):
    with pytest.raises(UsageError):
        parse_rate(wrong)


def test_sizes():
    assert [parse_size(text) for text in ("128MiB", "1,5 GiB", "2gb")] == [1 << 27, 3 << 29, 2e9]
    for wrong, words in (("5Mbit", "not a size"), ("5MBps", "not a size"), ("1,500GB", "1500 or")):
        with pytest.raises(UsageError, match=words):
            parse_size(wrong)


def test_durations():
    texts = "90", "9e1", "90s", "1,5m", " 1 min 30 S", "90000ms", "0,025h", "90,0"
    assert [parse_duration(text) for text in texts] == [90] * len(texts)
    assert [parse_duration(text) for text in ("Forever", "inf", "0", "1d")] == [
        *[math.inf] * 2,
        0,
        86400,
    ]
    for wrong in ("", "soon", "-1", "-1s", "nan", "5 months", "1m30", "1:30", "1,500s", "s"):
        with pytest.raises(UsageError):
            parse_duration(wrong)


@given(st.text("0159.,- /kKMiBbpst\u212a\u0131hm", max_size=9))
def test_no_text_raises_anything_else(text):
    doubt_about(text)
    for parse in (parse_rate, parse_size, parse_duration):
        with suppress(UsageError):
            assert parse(text) >= 0
