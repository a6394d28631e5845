"""What peers agree on: the swarm id, the manifest, messages and frames. No I/O. Internal."""
