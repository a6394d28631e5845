"""One connection, as its greeting described it. It exists before the manifest does."""

from dataclasses import dataclass


@dataclass(eq=False, slots=True)
class Link:
    peer_id: bytes
    opened_at: float
    outgoing: bool
    holder: bool  # it had all of the content when the link was made
    ready: bool  # it has the manifest
    informed: bool  # both ends tell ranks and give orders; otherwise both send blind
    mute: bool  # it says nothing after subscribing
    zone: str
    near: bool  # it is in our zone
    complete: bool  # it wants nothing more
    useful_at: float  # when it last brought something new
    has_base: bool = False  # it could send differences when the link was made
