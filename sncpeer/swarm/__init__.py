"""One peer's decisions. No I/O: a `Driver` supplies time, threads, disk and links. Internal.

Each link is run by one of two schedules. `informed/` orders what a neighbour's ranks show to be
new. `blind/` is the paper's loop: draw a class, mix what is held of it, and push. Both send through
`uplink.py`, mix with `encoder.py`, and store and decode in `holding/`. `peer.py` joins them all.
"""
