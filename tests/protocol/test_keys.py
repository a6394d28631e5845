import json
from pathlib import Path

from sncpeer.protocol import keys
from sncpeer.protocol.address import is_host

SAMPLE = json.loads((Path(__file__).parents[1] / "samples/keys-v1.json").read_text())


def test_frozen_sample():
    secret = keys.swarm_secret(SAMPLE["user_key"].encode(), bytes.fromhex(SAMPLE["digest"]))
    assert secret.hex() == SAMPLE["secret"]
    assert keys.certificate_seed(secret).hex() == SAMPLE["certificate_seed"]
    assert keys.server_name(secret) == SAMPLE["server_name"]
    assert keys.discovery_key(secret).hex() == SAMPLE["discovery_key"]


def test_the_secret_depends_on_both_the_user_and_the_content():
    pairs = [(user, bytes([content]) * 32) for user in (b"a", b"b") for content in (0, 1)]
    assert len({keys.swarm_secret(*pair) for pair in pairs}) == 4


def test_what_is_published_shares_nothing_with_what_is_not():
    secret = bytes(range(16))
    values = secret, keys.certificate_seed(secret), keys.discovery_key(secret)
    assert [len(value) for value in values] == [16, 32, 20]
    assert len({value.hex()[:8] for value in values} | {keys.server_name(secret)[:8]}) == 4
    assert is_host(keys.server_name(secret))
