"""What has crossed one swarm's links."""

from dataclasses import dataclass


@dataclass(slots=True)
class Traffic:
    sent: int = 0  # bytes of data frames, their headers and coefficients included
    received: int = 0
    manifest_at: float = 0.0  # when the manifest last grew, or when we began to wait for it
