from sncpeer.protocol.swarm_id import SwarmId
from sncpeer.storage.state.versions import read_manifest, write_manifest
from tests.storage.helpers import DATA, flip, make, seed


def test_a_stored_manifest_with_a_wrong_digest_in_it_is_not_believed(tmp_path):
    manifest, path = seed(make(tmp_path / "source", DATA)).manifest, tmp_path / "manifest"
    swarm_id = SwarmId(manifest.digest, len(manifest.encoded), bytes(16), (), ())
    write_manifest(path, manifest)
    assert read_manifest(path, swarm_id).digest == manifest.digest
    flip(path, len(manifest.encoded) - 1)
    assert read_manifest(path, swarm_id) is None
