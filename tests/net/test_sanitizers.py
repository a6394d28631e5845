from pathlib import Path

import pytest

from sncpeer.net.certificate import credentials
from tests.processes import ROOT
from tests.sanitizers import CHECKS, run_sanitized


@pytest.mark.parametrize("sanitizer", CHECKS)
def test_the_pump_is_clean(tmp_path, sanitizer):
    inputs = [*(ROOT / "sncpeer" / "net" / "pump").glob("*.c"), "-lssl", "-lcrypto"]
    inputs.append("-DRECORDS_PER_KEY=4")
    (pem := tmp_path / "pem").write_bytes(credentials(bytes(16)).pem)
    exercise = [Path(__file__).with_name("exercise.py"), pem]
    assert int(run_sanitized(sanitizer, tmp_path / "_pump.so", inputs, exercise)) == 15 * 8
