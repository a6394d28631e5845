"""One peer's decisions. No I/O: a `Driver` supplies time, threads, disk and links. Internal.

Start at `peer.py`. `sender.py` and `schedule.py` are the paper's encoder; `receiver.py` and
`reception.py` feed its decoder.
"""
