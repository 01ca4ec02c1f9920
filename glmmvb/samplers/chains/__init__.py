"""Hamiltonian Markov chains over all the parameters and effects."""
