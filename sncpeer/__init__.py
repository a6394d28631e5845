"""Send big files to many machines at once, with sparse network coding.

The names in `__all__` are the Python API, and stay compatible from release to release. Every
submodule is internal. Names load at first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from sncpeer.errors import (
    DiskError,
    HookError,
    IntegrityError,
    NetworkError,
    SncpeerError,
    UsageError,
)

if TYPE_CHECKING:
    from sncpeer.api import Seeding, fetch, info, peers, promote, rollback, seed, versions
    from sncpeer.blocking import fetch_blocking, follow, publish
    from sncpeer.coding.api import Code, Decoder, Encoder, Packet, Recoder
    from sncpeer.node.options import Options
    from sncpeer.node.rollout.fleet_view import Fleet, PeerStatus
    from sncpeer.node.rollout.inspection import Entry, Info
    from sncpeer.node.rollout.promotion import VersionInfo
    from sncpeer.node.transfer.progress import Progress, Result

__version__ = "0.3.0"
__all__ = [
    "Code",
    "Decoder",
    "DiskError",
    "Encoder",
    "Entry",
    "Fleet",
    "HookError",
    "Info",
    "IntegrityError",
    "NetworkError",
    "Options",
    "Packet",
    "PeerStatus",
    "Progress",
    "Recoder",
    "Result",
    "Seeding",
    "SncpeerError",
    "UsageError",
    "VersionInfo",
    "fetch",
    "fetch_blocking",
    "follow",
    "info",
    "peers",
    "promote",
    "publish",
    "rollback",
    "seed",
    "versions",
]

if not TYPE_CHECKING:  # a type checker would take any name for granted
    # The quickest to import first.
    _HOMES = "blocking", "coding.api", "api", "node.rollout.inspection", "node.rollout.fleet_view"

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'sncpeer' has no attribute {name!r}")
        homes = (import_module(f"sncpeer.{name}") for name in _HOMES)
        return next(getattr(home, name) for home in homes if hasattr(home, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
