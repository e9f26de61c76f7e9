"""Cost knowledge, environments, Q-learning, and the loops."""
