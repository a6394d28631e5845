import os

import pytest
from hypothesis import settings

from tests.processes import Processes
from tests.release import first_release, release  # noqa: F401 (fixtures)
from tests.shim import shim  # noqa: F401 (a fixture)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_home(tmp_path_factory, monkeypatch):
    """Keep every test away from the user's own key, state and settings."""
    for name in [name for name in os.environ if name.startswith("SNCPEER_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SNCPEER_HOME", str(tmp_path_factory.mktemp("home")))


@pytest.fixture
def run(tmp_path):
    processes = Processes(tmp_path)
    yield processes
    processes.close()
