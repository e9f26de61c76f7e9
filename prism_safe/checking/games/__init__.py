"""Operators on which two sides disagree: the coalitions of a game, or the scheduler and nature."""
