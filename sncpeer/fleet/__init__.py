"""Who has finished, and which version is current. Like `swarm`, it has no sockets and no clock.

These travel over a tree of links of their own, so the schedule can neither read nor delay them.
"""
