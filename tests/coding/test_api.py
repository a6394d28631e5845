import re
from collections import Counter
from pathlib import Path

import pytest

from sncpeer.coding.api import Code, Decoder, Encoder, Packet, Recoder
from sncpeer.errors import UsageError


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[2] / "docs" / "internals" / "coding.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(example, names)
    assert names["decoder"].data() == names["data"]


@pytest.mark.parametrize("size", [0, 1, 23, 24, 1000])
@pytest.mark.parametrize("inactivation", [False, True])
def test_any_length_goes_through_a_relay(size, inactivation):
    code, data = Code("grid:rows=4,columns=6"), bytes(i % 251 for i in range(size))
    encoder, relay = Encoder(code, data, seed=1), Recoder(code, size, seed=2)
    decoder = Decoder(code, size, inactivation=inactivation)
    while not decoder.complete:
        relay.add(encoder.packet())
        decoder.add(relay.packet())
    assert decoder.data() == data
    assert decoder.state() == tuple(map(len, code.classes))
    assert inactivation or decoder.complexity <= code.complexity_bound


def test_classes_are_drawn_by_p_among_those_received():
    code = Code("chunked:k=8,d=4+bridge:size=4,weight=3")
    encoder, relay = Encoder(code, bytes(8), seed=1), Recoder(code, 8, seed=2)
    packets = [encoder.packet() for _ in range(4000)]
    sent = Counter(packet.class_index for packet in packets)
    assert [sent[c] / 4000 for c in range(3)] == pytest.approx([0.2, 0.2, 0.6], abs=0.03)
    assert sum(relay.add(packet) for packet in packets if packet.class_index) == 8
    relayed = Counter(relay.packet().class_index for _ in range(4000))
    assert relayed[0] == 0
    assert relayed[2] / 4000 == pytest.approx(0.75, abs=0.03)


def test_misuse_is_explained():
    code = Code("chunked:k=8,d=4")
    for receiver in Decoder(code, 16), Recoder(code, 16):
        for misfit in (2, 4, 2), (-1, 4, 2), (0, 3, 2), (0, 4, 1):
            with pytest.raises(UsageError, match="does not fit"):
                receiver.add(Packet(misfit[0], bytes(misfit[1]), bytes(misfit[2])))
    with pytest.raises(UsageError, match="holds nothing"):
        Recoder(code, 16).packet()
    with pytest.raises(UsageError, match="not decoded"):
        Decoder(code, 16).data()
    with pytest.raises(UsageError, match="size is -1"):
        Decoder(code, -1)
