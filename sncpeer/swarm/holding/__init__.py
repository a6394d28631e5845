"""What a peer holds: packets by class, the encoder and decoder at work on them, and blocks."""
