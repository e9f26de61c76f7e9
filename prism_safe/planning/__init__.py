"""Step 3 of the paper's loop: bounds, and the best safe scheduler for given costs."""
