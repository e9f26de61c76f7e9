"""A problem as arrays: the MDP, its names, and its specification."""
