"""Finds the exact model of a simulator, by running each step once for each way in which its draws can go."""
