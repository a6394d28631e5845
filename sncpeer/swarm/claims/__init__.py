"""Reading content from a URL together, so that the source sends each block once.

Every peer has a table of who has claimed, is reading or has read each block, with the digests of
those that are read (`table.py`). Changes spread from link to link (`gossip.py`). A peer that can
reach the source claims a few free blocks at a time, and takes over those that are late
(`reader.py`). A block that it has read then travels like any other.
"""
