"""Observed steps, and the ranges of probabilities that their counts leave."""
