"""The one exception tree. Every message is a single line: the cause, then the next step."""


class SncpeerError(Exception):
    """Any failure that sncpeer expects and can explain."""


class UsageError(SncpeerError, ValueError):
    """The caller's input is wrong: an id, a path, a code, an address or a setting."""


class NetworkError(SncpeerError):
    """The swarm cannot be reached, or made no progress within the time allowed."""


class DiskError(SncpeerError):
    """The disk refused: no space, no permission, or something else is in the way."""


class IntegrityError(SncpeerError):
    """Bytes do not match the manifest, or the manifest itself cannot be trusted."""


class HookError(SncpeerError):
    """The result is in place, but the command that was to run after it failed or hung."""


class ProtocolError(SncpeerError):
    """A neighbour broke the protocol. Internal: it costs the link and never reaches the caller."""
