"""The parts of bench_swarm.py, some of which bench_pair.py shares.

cases says what to run, program which sncpeer, network lays the links, a runner starts one system's
peers, race times them, and report turns the records into a table and a plot.
"""
