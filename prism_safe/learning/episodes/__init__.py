"""Step 2 of the paper's loop: Q-learning inside a shield, on the simulator or in the user's environment."""
