import pytest

from sncpeer.gf import reference

try:
    from sncpeer.gf import _native
except ImportError:
    _native = None


@pytest.fixture(params=[*(_native.kernels() if _native else ()), "galois"])
def backend(request):
    """Every kernel that this CPU has, and the reference back end."""
    if request.param == "galois":
        yield reference
        return
    before = _native.kernel()
    _native.select(request.param)
    yield _native
    _native.select(before)
