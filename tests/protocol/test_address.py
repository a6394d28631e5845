import pytest

from sncpeer.errors import UsageError
from sncpeer.protocol.address import parse_address


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (" a.test:1 ", "a.test:1"),
        ("a.test", "a.test:7420"),
        ("192.0.2.1", "192.0.2.1:7420"),
        (":7431", "127.0.0.1:7431"),
        ("[fe80::1%eth0]:2", "[fe80::1%eth0]:2"),
        ("[2001:db8::1:7421]", "[2001:db8::1:7421]:7420"),
        ("2001:db8::1", "[2001:db8::1]:7420"),
    ],
)
def test_addresses(text, address):
    assert str(parse_address(text)) == address


def test_our_own_address_may_leave_the_host_and_the_port_open():
    assert parse_address(":0", any_port=True) == ("", 0)
    assert parse_address("::", any_port=True, port=0) == ("::", 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("7431", "or :7431 for a port"),
        ("::1:7421", r"write \[::1\]:7421 or"),
        ("a:0", "out of range"),
        (":65536", "out of range"),
        *((text, "not an address") for text in ("", ":", "a:", "a:b", "[a]:1", "[]", "a b")),
        *((text, "not an address") for text in ("192.0.2.1.7420", "http://a:1", "[::g]", "a\n:1")),
    ],
)
def test_what_is_no_address(text, words):
    with pytest.raises(UsageError, match=words):
        parse_address(text)
