"""Meeting another fetch at the same output: one of the same content is waited for."""

import time
from pathlib import Path

from sncpeer.errors import DiskError
from sncpeer.protocol.manifest import Manifest
from sncpeer.storage import system
from sncpeer.storage.read.content import OnBytes
from sncpeer.storage.write import claim
from sncpeer.text import printable

_LOOK_SECONDS = 0.25


class InTheWay(DiskError):
    """Something is where the result should go. Only the user can say what becomes of it."""


def refusal(output: Path) -> str:
    return f"another fetch is writing {printable(output)}; wait for it, or choose another output"


class OutputTaken(DiskError):
    """Another fetch has the output, or had it a moment ago. `wait`, and then open it again."""

    def __init__(self, manifest: Manifest, output: Path, claims: Path, taken_over: bool) -> None:
        super().__init__(refusal(output))
        self.manifest = manifest
        self.output = output
        self._claims = claims
        self._taken_over = taken_over

    def wait(self, progress: OnBytes) -> None:
        """Return once the other has ended or fallen silent. Progress is the other's."""
        last, heard_at = None, time.monotonic()
        while seen := self._look():
            # Whoever took over took us for dead, so this machine's view of others is unreliable.
            exists = None if self._taken_over else seen.exists
            if exists is False:
                return
            beating = last is not None and seen.owner.beat != last.beat
            silent = time.monotonic() - heard_at > claim.LEASE_SECONDS
            is_other = seen.owner.digest not in ("", self.manifest.digest.hex())
            if seen.owner != last:
                last, heard_at, silent = seen.owner, time.monotonic(), False
            if (is_other and beating) or (exists and (is_other or silent)):
                raise InTheWay(refusal(self.output))
            if silent:
                seen.expire()
                return
            progress(0 if is_other else seen.owner.done, self.manifest.layout.size)
            time.sleep(_LOOK_SECONDS)

    def _look(self) -> claim.ClaimSnapshot | None:
        with system.explained("read", self._claims):
            return claim.read_claim(self._claims)
