"""Simulations: the paper's model of one receiver, and whole swarms in virtual time."""
