"""The Lagrangian relaxation, which gives the lower bounds and the randomised optimum."""
