"""Arithmetic in GF(2^8) with polynomial 0x11D, on the fastest kernel that this CPU has.

The names below are the back end's own functions, with no wrapper: they run several times per
packet. reference.py documents them. `SNCPEER_KERNEL` forces a kernel; a wrong name there fails
at first use and not at import, so that it is reported like any other mistake.
"""

import os
from importlib import import_module
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

from sncpeer.errors import UsageError

__all__ = ["Basis", "eliminate", "kernel", "multiply"]


def _choose(wanted: str) -> Any:
    try:
        native = import_module("sncpeer.gf._native")
    except ImportError:
        available = ["galois"]
    else:
        available = [*native.kernels(), "galois"]
    name = wanted or available[0]

    def refuse(*args: object, **keywords: object) -> NoReturn:
        raise UsageError(
            f"SNCPEER_KERNEL={wanted!r} is not a kernel of this machine: "
            f"unset it, or choose from {', '.join(available)}"
        )

    if name not in available:
        basis = type("Basis", (), {"__init__": refuse})
        return SimpleNamespace(Basis=basis, eliminate=refuse, kernel=refuse, multiply=refuse)
    if name == "galois":
        return import_module("sncpeer.gf.reference")
    native.select(name)
    return native


if TYPE_CHECKING:
    from sncpeer.gf._native import Basis, eliminate, kernel, multiply
else:
    _backend = _choose(os.environ.get("SNCPEER_KERNEL", "").strip().lower())
    Basis, eliminate = _backend.Basis, _backend.eliminate
    kernel, multiply = _backend.kernel, _backend.multiply
