"""Bounds and the best safe scheduler for given costs."""
