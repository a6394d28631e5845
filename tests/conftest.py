import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_home(tmp_path_factory, monkeypatch):
    """Keep every test away from the user's own key, state and settings."""
    for name in ("SNCPEER_ID", "SNCPEER_SECRET"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SNCPEER_HOME", str(tmp_path_factory.mktemp("home")))
