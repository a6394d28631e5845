"""The informed schedule, which is the default. It is one rule, for a swarm of any size.

A block is a set of packets, and a peer's *rank* in it is how many independent ones it has.

1. A peer tells its neighbours its rank in each block that it is receiving (`sender.py`).
2. It orders a frame of what a neighbour's rank shows to be new, beyond all that it has or has on
   order. The block is drawn at random from among the rarest (`choice.py`).
3. A link has just enough orders open to stay busy, so a slow one is asked for little. An order
   that holds up the end is taken back and given to an idle link (`orders.py`, `orderer.py`).
4. The neighbour recodes from whatever it holds, before it can decode (`sender.py`).
5. A peer with all of the content, a *holder*, offers each packet to one other peer before it sends
   any twice. That is called *dealing* (`dealer.py`). The other, a *relay*, asks for offers as fast
   as it passes them on (`relay.py`).

Where all are linked to all, a relay passes on what it was dealt without waiting for orders
(`promises.py`). One peer of a zone orders each block from outside, and the rest get it from there
(`zones.py`). A peer that falls behind in a crowd tries other neighbours (`lag.py`). Nothing here
waits for a fixed time. `schedule.py` joins the parts.
"""
