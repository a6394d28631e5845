"""All disk work. Every call blocks, and may be made from several threads at once."""
