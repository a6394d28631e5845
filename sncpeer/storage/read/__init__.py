"""Reading content: listing a folder, and hashing its files as one run of bytes."""
