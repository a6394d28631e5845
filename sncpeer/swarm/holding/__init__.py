"""What a peer holds: packets by class, the decoder at work on them, and verified blocks."""
