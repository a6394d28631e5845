"""The blind schedule, which is the paper's: draw a class, mix what is held of it, and push.

No receiver says what it lacks. At most it says that it has finished a segment, and with
`--no-feedback` not even that. It also serves the peers of older releases.

`paper.py` is the paper's rule to the letter. `balanced.py` draws without replacement, and never
sends what a link's `ledger.py` shows to be useless. `schedule.py` runs either on a peer's links.
"""
