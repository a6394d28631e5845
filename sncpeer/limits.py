"""Every limit on what a peer accepts, with its reason. `seed` enforces the same ones."""

KIB = 1 << 10
MIB = 1 << 20

# Codes. Elimination on coefficients is cubic in a class's size, and storage grows with the overlap.
MAX_K = 8192
MAX_CLASS_SIZE = 4096
MAX_CLASSES = 2048
MAX_LAYERS = 8  # the sum of all class sizes, over k
MAX_SPEC_LENGTH = 512

# Content. A manifest is held in memory, at 32 bytes a block plus the names.
MAX_CONTENT_BYTES = 8 << 40
MAX_ENTRIES = 2_000_000
MAX_PATH_BYTES = 4096
MAX_MANIFEST_BYTES = 512 * MIB
MAX_SEGMENTS = 1 << 20  # a subscription spends one bit on each

# Segments. These and the window bound a peer's memory, whatever the content's size.
PACKET_ALIGNMENT = 64
MAX_PACKET_BYTES = 32 * KIB
MAX_SEGMENT_BYTES = 32 * MIB
WINDOW = 3  # segments that a link may carry at once; part of the protocol
RESIDENT_SEGMENTS = 6  # in memory at once, being received or being served

# The swarm id, which must stay small enough to paste.
MAX_ID_LENGTH = 4096
MAX_ID_ADDRESSES = 8
MAX_TRACKERS = 8
MAX_TRACKER_URL_BYTES = 255
MAX_HOST_BYTES = 253
MAX_TEXT_FILE_BYTES = MIB  # id files and configuration files

# Discovery.
MAX_DISCOVERED = 200  # addresses taken from one answer
MAX_TRACKER_REPLY_BYTES = 256 * KIB
