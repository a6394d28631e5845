"""Reads bencoding (BEP 3) as trackers write it, which is often with their keys out of order."""

import re
from typing import TypeAlias

Value: TypeAlias = "int | bytes | list[Value] | dict[bytes, Value]"

_MAX_DEPTH = 8  # a tracker's reply has three levels
_TOKEN = re.compile(rb"i(-?[0-9]{1,20})e|([0-9]{1,9}):|[ld]")


def decode(data: bytes) -> Value:
    """The first value in the data, or ValueError."""
    return _value(data, 0, 0)[0]


def _value(data: bytes, start: int, depth: int) -> tuple[Value, int]:
    token = _TOKEN.match(data, start)
    if token is None or depth > _MAX_DEPTH:
        raise ValueError("not bencoded")
    position = token.end()
    if token[1]:
        return int(token[1]), position
    if token[2]:
        stop = position + int(token[2])
        if stop > len(data):
            raise ValueError("a string is cut short")
        return data[position:stop], stop
    items = []
    while not data.startswith(b"e", position):
        item, position = _value(data, position, depth + 1)
        items.append(item)
    if token[0] == b"l":
        return items, position + 1
    keys = [key for key in items[::2] if isinstance(key, bytes)]
    if 2 * len(keys) != len(items):
        raise ValueError("a dictionary is not pairs of a string and a value")
    return dict(zip(keys, items[1::2], strict=True)), position + 1
