"""The informed schedule, which is the default. It is one rule, for a swarm of any size.

1. A peer tells its neighbours its rank in each block that it is receiving (`supplier.py`).
2. A neighbour of rank s is sure to have s - r - o new packets for a peer of rank r that has o on
   order. The peer orders a frame of those, drawing the block from among the rarest (`choice.py`).
3. A link has just enough orders open to stay busy, so a slow one is asked for little. An order
   that holds up the end is taken back and given to an idle link (`buyer.py`, `orders.py`).
4. The neighbour recodes from whatever it holds, before it can decode (`supplier.py`).
5. A holder deals: it offers each packet to one relay, before it sends any twice (`dealer.py`).

One peer of a zone orders each block from outside, and the rest get it from there (`zones.py`).
Nothing here waits for a fixed time. `schedule.py` joins the parts.
"""
