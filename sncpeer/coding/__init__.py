"""Codes with overlapping classes: their construction, recoding and decoding. No I/O."""
