"""One swarm: its links, its `Peer` and its blocks on disk, joined by the event loop."""
