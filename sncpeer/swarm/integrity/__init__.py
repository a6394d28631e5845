"""Finding bad packets, and whom to blame for them."""
