"""The informed schedule, which is the default. It is one rule, for a swarm of any size.

1. A peer tells its neighbours its rank in each block that it is receiving (`sender.py`).
2. It orders a frame of what a neighbour's rank shows to be new, beyond all that it has or has on
   order. The block is drawn at random from among the rarest (`choice.py`).
3. A link has just enough orders open to stay busy, so a slow one is asked for little. An order
   that holds up the end is taken back and given to an idle link (`orders.py`, `orderer.py`).
4. The neighbour recodes from whatever it holds, before it can decode (`sender.py`).
5. A holder deals: it offers each packet to one relay before it sends any twice (`dealer.py`), and
   a relay asks for offers as fast as it passes them on (`relay.py`).

One peer of a zone orders each block from outside, and the rest get it from there (`zones.py`).
Nothing here waits for a fixed time. `schedule.py` joins the parts.
"""
