"""One peer's decisions. No I/O: a `Driver` supplies time, threads, disk and links. Internal.

The paper's loop is `sending/sender.py`: at each chance to send, choose a class, mix what is held
of it, and push. `receiving/reception.py` feeds the paper's decoder. `peer.py` joins the rooms.
"""
