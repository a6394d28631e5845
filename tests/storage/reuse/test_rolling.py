import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.storage.reuse import rolling
from sncpeer.storage.reuse.rolling import NOWHERE, Search, sums_from_bytes, sums_of

WIDTH = 64
DATA = np.random.default_rng(0).bytes(40 * WIDTH)


@pytest.fixture(params=["C", "NumPy"], autouse=True, scope="module")
def implementation(request):
    with pytest.MonkeyPatch.context() as patch:
        assert rolling._rolling
        if request.param == "NumPy":
            patch.setattr(rolling, "_rolling", None)
        yield


def sums(data):
    return sums_from_bytes(sums_of(np.frombuffer(data, np.uint8).reshape(-1, WIDTH)))


def places(wanted, old):
    search = Search(sums(wanted), WIDTH)
    search.look_in(memoryview(old), 1000)
    return [None if at == NOWHERE else at - 1000 for at in search.places(sums(wanted))]


def test_the_checksum_is_the_one_that_the_protocol_gives():
    total = 0
    for at in range(0, WIDTH, 8):
        word = int.from_bytes(DATA[at : at + 8], "little")
        total = (total + (word ^ word >> 32)) * 0x9E3779B97F4A7C15 % 2**64
    assert sums(DATA[:WIDTH] + bytes(WIDTH)).tolist() == [total, 0]


@given(st.lists(st.tuples(st.integers(0, len(DATA)), st.integers(0, 90), st.binary()), max_size=6))
def test_every_packet_that_survives_some_edits_is_found(edits):
    old = bytearray(DATA)
    for at, removed, inserted in edits:
        old[at : at + removed] = inserted
    packets = [DATA[at : at + WIDTH] for at in range(0, len(DATA), WIDTH)]
    assert places(DATA, old) == [old.find(each) if each in old else None for each in packets]


@pytest.mark.parametrize("shift", [1, 8, WIDTH - 1])
def test_packets_that_overlap_in_the_old_data_are_both_found(shift):
    assert places(DATA[:WIDTH] + DATA[shift : shift + 2 * WIDTH], DATA) == [0, shift, shift + WIDTH]


@pytest.mark.parametrize("run", [b"\0", b"a", b"abc"])
@pytest.mark.parametrize("length", [WIDTH, WIDTH + 9, 5 * WIDTH + 1])
def test_a_packet_is_found_right_after_a_run_that_matches_everywhere(run, length):
    old = (run * length)[:length] + DATA
    assert places(old[:WIDTH] + DATA[:WIDTH], old)[1] == length


@pytest.mark.parametrize("size", [0, WIDTH - 1, WIDTH, WIDTH + 7])
def test_old_data_of_about_one_packet(size):
    assert places(DATA[:WIDTH], DATA[:size]) == [0 if size >= WIDTH else None]


def test_single_bytes_among_zeros_have_checksums_of_their_own():
    packets = np.eye(WIDTH, dtype=np.uint8)[:, None, :] * np.arange(1, 256, dtype=np.uint8)[:, None]
    assert len(set(sums(packets.tobytes()).tolist())) == WIDTH * 255
