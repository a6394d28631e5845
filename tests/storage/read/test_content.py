import numpy as np

from tests.storage.helpers import DATA, make, seed


def test_the_padding_of_the_last_block_is_zeroed_in_a_buffer_that_was_used_before(tmp_path):
    source = seed(make(tmp_path / "source", DATA))
    layout = source.manifest.layout
    rows = np.full((layout.code.block_size, layout.packet_bytes), 0xFF, np.uint8)
    source.read_block(layout.blocks - 1, rows)
    last = DATA[layout.span(layout.blocks - 1).start :]
    assert len(last) < rows.size
    assert rows.tobytes() == last.ljust(rows.size, b"\0")
