import pytest

from sncpeer.discovery.bencode import decode


def test_values_with_keys_out_of_order_and_a_trailing_newline():
    assert decode(b"d1:bli-3e0:e1:ad2:eei0eee\n") == {b"b": [-3, b""], b"a": {b"ee": 0}}


@pytest.mark.parametrize(
    "data", [b"", b"<html>", b"l", b"5:abc", b"ie", b"d1:ae", b"di1ei2ee", b"l" * 9999, b"9" * 9999]
)
def test_refusals(data):
    with pytest.raises(ValueError):
        decode(data)
