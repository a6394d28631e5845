from random import Random

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.coding.checksum import Checker, Checksum
from sncpeer.coding.spec import parse_code
from sncpeer.swarm.encoder import Mixer, flat

CODE = parse_code("chunked:k=16,d=4+bridge:size=8,count=2")


@given(st.integers(0, 2**32), st.sampled_from([64, 192, 4096]), st.integers(0, 5))
def test_any_mix_passes_and_one_flipped_bit_fails(seed, width, class_index):
    random = Random(seed)
    data = np.random.default_rng(seed).integers(0, 256, (CODE.k, width), np.uint8)
    checksum = Checksum(random.randbytes(32), width)
    checker = Checker(checksum, CODE, checksum.of(flat(data)))
    members = [flat(data[member]) for member in CODE.classes[class_index]]
    source = Mixer(class_index, len(members), width, None, range(len(members)), members)
    burst = source.mix(3, random).compute()
    assert checker.passes(burst)
    burst.payloads[random.randrange(3 * width)] ^= 1 << random.randrange(8)
    assert not checker.passes(burst)
