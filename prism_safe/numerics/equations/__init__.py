"""Solvers for the linear equations of one strongly connected component of a policy's Markov chain."""
