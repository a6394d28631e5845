import pytest

from sncpeer.storage import system
from tests.storage.helpers import DATA, FOLDER, make, seed


@pytest.fixture(params=[DATA, FOLDER], ids=["file", "folder"])
def content(request):
    return request.param


@pytest.fixture
def source(tmp_path, content):
    return seed(make(tmp_path / "model", content))


@pytest.fixture
def place(tmp_path):
    return make(tmp_path / "place", {})


@pytest.fixture(params=["native", "portable"])
def system_calls(request, monkeypatch):
    """Run a test with Linux's own calls and again with their stand-ins."""
    if request.param == "portable":
        monkeypatch.setattr(system, "_libc", None)
