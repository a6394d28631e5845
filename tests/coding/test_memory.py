import sys

import pytest

from sncpeer.coding.memory import BufferPool, divided_rows
from sncpeer.swarm.encoder import flat


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    buffers = BufferPool()
    first = buffers.take(4, 64)
    address, view = first.ctypes.data, flat(first[1:2])[:8]
    del first
    second = buffers.take(4, 64)
    assert second.ctypes.data != address
    del view
    assert buffers.take(4, 64).ctypes.data == address


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux drops such pages at once")
@pytest.mark.parametrize("width", [65536, 20000])  # the second leaves parts that share a page
def test_a_part_is_given_back_with_its_last_view_and_the_others_keep_their_bytes(width):
    whole, parts = divided_rows(3, 32, width)
    whole[:] = 7
    view = flat(parts.pop(1)[3:5])
    assert whole.all()
    del view
    assert not whole[33:63].any()
    assert all(part.all() for part in parts)
