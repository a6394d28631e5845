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
MAX_SEGMENTS = 1 << 20  # a subscription spends up to three bits on each

# Segments. These and the window bound a peer's memory, whatever the content's size.
PACKET_ALIGNMENT = 64
MAX_PACKET_BYTES = 64 * KIB
MAX_SEGMENT_BYTES = 32 * MIB
# The protocol lets a blind link carry so many segments unasked. A receiver's own window is at least
# one more, for the blocks on their way to disk.
WINDOW = 3
MAX_WINDOW = 64  # segments' worth of blocks that a receiver may have open, on the longest links

# The swarm id, which must stay small enough to paste.
MAX_ID_LENGTH = 4096
MAX_ID_ADDRESSES = 8
MAX_TRACKERS = 8
MAX_TRACKER_URL_BYTES = 255
MAX_HOST_BYTES = 253
MAX_NAME_LENGTH = 64  # of a zone, a peer or a channel, and of a label
MAX_TEXT_FILE_BYTES = MIB  # id files and configuration files

# Discovery.
MAX_DISCOVERED = 200  # addresses taken from one answer
MAX_TRACKER_REPLY_BYTES = 256 * KIB
MAX_CONTACTS = 256  # the address book
MAX_CONTACTS_SENT = 32  # in one peer list

# Frames.
MAX_CONTROL_BYTES = 512 * KIB  # the largest is a subscription, with three bits for each segment
MAX_BURST_BYTES = MIB  # payloads in one data frame, and again their coefficients
MAX_RUN_BYTES = 2 * MIB  # uncoded payloads in one frame: a whole block of the default code
MAX_PARTIAL_SEGMENTS = 256  # that a subscription describes block by block
MANIFEST_CHUNK_BYTES = 16 * KIB  # what a broken link can lose of a manifest
MANIFEST_CHUNK_BYTES_V1 = 256 * KIB  # for a request that names no start
MAX_INDEX_BLOCKS = 64  # whose rolling checksums are asked for at once
MAX_INDEX_PACKETS = 2 * MAX_CLASS_SIZE  # in those blocks, so that the answer fits a frame
MAX_BACKLOG_BYTES = 4 * MIB  # written to a link and not yet taken by its socket

# Links.
MESH = 16  # other peers in a zone, up to which all link to all and packets go uncoded
NEIGHBOURS = 8  # otherwise a fetcher dials until it has this many
MAX_NEIGHBOURS = 10  # and accepts up to this many; more would spread its uplink thinner than theirs
ZONE_SHARES = 16  # into which blocks are split, each of which one peer brings into its zone
ZONE_LINKS = 3  # into each other zone, so that no one death cuts a zone off
MAX_LINKS = 64  # a complete holder needs nothing back, so it can afford more
MAX_DIALS = 30  # under way at once, for each swarm
MAX_HANDSHAKES = 128  # accepted connections that have not yet shown the swarm's certificate
REQUESTS_PER_SECOND = 20  # control messages on a link, beyond those that a segment earns
REQUEST_BURST = 200
MAX_ORDERS = 256  # open on a link, and again requests for offers
MAX_SAMPLE_BYTES = MAX_CLASS_SIZE  # of coefficients that go with a rank
MAX_PARTIAL_BLOCKS = 4096  # of a neighbour, whose ranks are remembered

# Reading from a URL.
MAX_SOURCE_STREAMS = 16  # requests under way
MAX_CLAIMS_SENT = 4096  # in one message, which then still fits a frame

# The fleet: the tree of links that carries every peer's status.
MAX_FLEET = 10_000  # peers whose status is remembered
MAX_STATUSES_SENT = 256  # in one message, which then still fits a frame
MAX_REASON_LENGTH = 200
MAX_CHILDREN = 32  # after which a newcomer is sent on to one of them
MAX_NEEDY_CHILDREN = 256  # for those that can reach nobody else
MAX_DEPTH = 32

# Channels. A history travels in one message.
MAX_VERSIONS = 32  # in a history, the latest
MAX_CANARIES = 256
MAX_HISTORY_BYTES = 256 * KIB
MAX_KEPT = 16  # earlier versions on a follower, each of which its status names

# Waits, in seconds.
HANDSHAKE_SECONDS = 10.0
KEEPALIVE_SECONDS = 1.0
SILENCE_SECONDS = 6.0  # a link that carries nothing for this long is dead
MANIFEST_CHUNK_SECONDS = 60.0
STALL_SECONDS = 3.0  # a fetcher that gains nothing for this long looks for other neighbours

# The daemon.
MAX_SWARMS = 1000
MAX_CLIENTS = 64  # on the control socket, and again on the metrics port
MAX_REQUEST_BYTES = 64 * KIB
CLIENT_SECONDS = 10.0  # for a client to ask, or to take an answer
