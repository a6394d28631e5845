"""What a peer holds: packets by class, and which segments are in memory."""
