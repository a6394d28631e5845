"""What the last release made still works today. That release itself makes it here."""

from tests.processes import make_file
from tests.storage.helpers import FOLDER, make


def test_the_same_content_has_the_same_id(run, release, tmp_path):
    make_file(make(tmp_path / "model", FOLDER) / "weights", 9 << 20)
    arguments = tmp_path / "model", "--advertise", "127.0.0.1:9"
    (_, old), (_, new) = run.seed(*arguments, env=release.env), run.seed(*arguments)
    assert old == new
